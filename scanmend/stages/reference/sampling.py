"""This module reads samples of the scan or a reference before any window is filled, in little memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from scanmend.arrays import usual_white
from scanmend.rect import Rect
from scanmend.stages.prepare.region import read_side
from scanmend.stages.reference.crop import Crop

Sample = tuple[Rect, int]  # a rectangle of the picture that is reduced so many times


class BitDepth(NamedTuple):
    dtype: np.dtype[Any]
    bits: int | None  # if a file says that its samples use fewer than the dtype has


class Sampler(NamedTuple):
    """A sampler is a picture of which many rectangles are asked for at once, so that they can be read in parallel."""

    shape: tuple[int, int]
    read_small: Callable[[Sequence[Sample]], Sequence[Crop]]  # is never asked for more than `read_side` squared

    def read(self, samples: Sequence[Sample]) -> list[Crop]:
        """Read rectangles of any size, none of which may be empty."""
        cuts = [
            [(square & rect, scale) for _, square in rect.tiles(*[read_side(scale) // scale] * 2)]
            for rect, scale in samples
        ]
        found = iter(self.read_small([sample for cut in cuts for sample in cut]))
        return [_joined([next(found) for _ in cut], *sample) for sample, cut in zip(samples, cuts, strict=True)]


def gain_between(scan: Sampler, depth: BitDepth, other: Sampler, other_depth: BitDepth) -> float:
    """Return the factor that takes the other picture's white to the scan's. Floats are taken to share their units."""
    if depth == other_depth or depth.dtype.kind == other_depth.dtype.kind == "f":
        return 1
    return _white(scan, depth) / _white(other, other_depth)


def _joined(crops: Sequence[Crop], rect: Rect, scale: int) -> Crop:
    values = np.empty((*rect.shape, crops[0].values.shape[2]), np.float32)
    valid = np.empty(rect.shape, bool)
    for crop in crops:
        values[crop.rect.within(rect)] = crop.values
        valid[crop.rect.within(rect)] = crop.valid
    return Crop(values, valid, rect, scale)


def _white(picture: Sampler, depth: BitDepth) -> float:
    """Find a picture's white. Where neither dtype nor file settles it, as for 12 bits in 16, some samples do."""
    if depth.bits or depth.dtype.itemsize == 1:
        return 1 if depth.dtype.kind == "b" else float(2**depth.bits - 1 if depth.bits else np.iinfo(depth.dtype).max)
    crops = picture.read([(rect, 1) for rect in Rect.of(picture.shape).samples(256, 4)])
    largest = max(float(crop.values.max()) for crop in crops)
    if depth.dtype.kind == "f":
        return 1 if largest <= 4 else usual_white(largest, depth.dtype)
    if 0 < largest <= 4095 or (depth.dtype.itemsize > 2 and largest <= 65535):
        return usual_white(largest, depth.dtype)
    return float(np.iinfo(depth.dtype).max)
