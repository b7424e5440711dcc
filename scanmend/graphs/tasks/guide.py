"""Enlarging the guide to a window."""

import numpy as np
from scipy import sparse

from scanmend.arrays import Flags, Floats
from scanmend.graphs.tasks.draft import Draft
from scanmend.graphs.tasks.reference import ReferenceView
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import convolve, dilate
from scanmend.stages.reference.piece import Piece, footprint, stretching
from scanmend.stages.reference.tone import coloured, matched, shared

# A pixel of the guide is a mean over its area. Sharpened by this, its cubic enlargement has nearly the same means.
SHARPENING = (-0.1, 1.2, -0.1)


def follow_guide(draft: Draft, view: ReferenceView, shape: tuple[int, int]) -> None:
    """`shape` is the scan's."""
    rect, scale, transform = draft.plan.rect, draft.plan.key.scale, stretching(shape, view.layout.shape)
    piece = view.read(*footprint(transform, rect, scale, view.layout.shape))
    ratios = transform.diagonal()[:2] * scale / piece.scale
    values, given = _enlarged(piece, rect, ratios)
    if not (given & draft.hole).any():
        return
    side, scan = max(1 / float(ratios.min()), 1), draft.picture.astype(np.float32)
    if draft.coarse and (comparable := given & draft.coarse.registered()[0]).any():
        # The coarser fill has the tone already, and a window deep in the hole has nothing else to go by.
        cell = round(min(max(side, 4 * draft.step), 128))
        values = matched(values, shared(scan, values.shape[2]), comparable, cell, trusted=True)
    else:
        reach = round(min(side, 16))  # by which what is painted in the hole spills out of it
        comparable = given & ~dilate(~draft.known, reach, reach)
        values = matched(values, shared(scan, values.shape[2]), comparable, round(min(max(side, 4), 128)))
    draft.follow(coloured(values, scan), given, side)


def _enlarged(piece: Piece, rect: Rect, ratios: Floats) -> tuple[Floats, Flags]:
    """The values over a rectangle, and where they are given. `ratios` is the piece's pixels for one along y and x."""
    values, given = piece.guessed(), piece.valid
    low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    values = convolve(values, SHARPENING) if ratios.max() < 0.75 else values
    for axis, ratio in enumerate(ratios):
        centres = (np.arange(rect[axis], rect[axis + 2]) + 0.5) * ratio - piece.rect[axis] - 0.5
        enlarged = _cubic(centres, len(values)) @ values.reshape(len(values), -1)
        given = given[np.rint(centres).astype(int).clip(0, len(given) - 1)].T
        values = enlarged.reshape(len(centres), *values.shape[1:]).swapaxes(0, 1)
    return np.ascontiguousarray(values.clip(low, high), np.float32), np.ascontiguousarray(given)


def _cubic(centres: Floats, length: int) -> sparse.csr_array:
    """The matrix that interpolates so many samples at the centres, with the kernel of Keys."""
    taps = np.floor(centres)[:, None] + np.arange(-1, 3)
    d = abs(centres[:, None] - taps)
    weights = np.where(d <= 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2).astype(np.float32)
    indices = np.arange(len(centres)).repeat(4), taps.astype(int).clip(0, length - 1).ravel()
    return sparse.csr_array((weights.ravel(), indices), shape=(len(centres), length))
