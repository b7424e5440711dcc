"""This module enlarges the guide to a window."""

import numpy as np
from scipy import sparse

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import convolve, dilate
from scanmend.stages.prepare.initial_fill import InitialFill
from scanmend.stages.reference.crop import Crop, CropReader, footprint, stretching
from scanmend.stages.reference.tone import coloured, matched, shared

# A pixel of the guide is a mean over its area. Sharpened by this, its cubic enlargement has nearly the same means.
SHARPENING = (-0.1, 1.2, -0.1)


def follow_guide(initial: InitialFill, guide: CropReader, scan_shape: tuple[int, int]) -> None:
    """Enlarge the guide to a window, match it to the window's tones, and make the initial fill follow it."""
    transform = stretching(scan_shape, guide.shape)
    crop = guide.crop(*footprint(transform, initial.rect, initial.scale, guide.shape))
    ratios = transform.diagonal()[:2] * initial.scale / crop.scale
    values, given = _enlarged(crop, initial.rect, ratios)
    if not (given & initial.hole).any():
        return
    side = max(1 / float(ratios.min()), 1)
    scan = initial.picture.astype(np.float32)
    coarse = initial.coarse
    if coarse and (comparable := given & coarse.enlarged(coarse.filled)).any():
        # The coarse fill has the tone already, and a window deep in the hole has nothing else to go by.
        mean_side = round(min(max(side, 4 * coarse.step), 128))
        values = matched(values, shared(scan, values.shape[2]), comparable, mean_side, trusted=True)
    else:
        spill = round(min(side, 16))  # by which what is painted in the hole reaches out of it
        comparable = given & ~dilate(~initial.known, spill, spill)
        values = matched(values, shared(scan, values.shape[2]), comparable, round(min(max(side, 4), 128)))
    initial.follow(coloured(values, scan), given, side)


def _enlarged(crop: Crop, rect: Rect, ratios: Floats) -> tuple[Floats, Flags]:
    """Return the values over a rectangle, and where they are given. `ratios` is the crop's zoom along y and x."""
    values = crop.guessed()
    given = crop.valid
    low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    values = convolve(values, SHARPENING) if ratios.max() < 0.75 else values
    for axis, ratio in enumerate(ratios):
        centres = (np.arange(rect[axis], rect[axis + 2]) + 0.5) * ratio - crop.rect[axis] - 0.5
        enlarged = _cubic(centres, len(values)) @ values.reshape(len(values), -1)
        given = given[np.rint(centres).astype(int).clip(0, len(given) - 1)].T
        values = enlarged.reshape(len(centres), *values.shape[1:]).swapaxes(0, 1)
    return np.ascontiguousarray(values.clip(low, high), np.float32), np.ascontiguousarray(given)


def _cubic(centres: Floats, length: int) -> sparse.csr_array:
    """Return the matrix that interpolates `length` samples at the centres, with the kernel of Keys."""
    taps = np.floor(centres)[:, None] + np.arange(-1, 3)
    d = abs(centres[:, None] - taps)
    weights = np.where(d <= 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2).astype(np.float32)
    indices = np.arange(len(centres)).repeat(4), taps.astype(int).clip(0, length - 1).ravel()
    return sparse.csr_array((weights.ravel(), indices), shape=(len(centres), length))
