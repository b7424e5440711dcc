"""Showing a picture to a network at a chosen size, in tiles, and joining what it says into one map."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.numerics.jit import kernel

LARGEST_AREA = 640**2  # of a tile; the encoder's time for each pixel grows with it
LONGEST_SIDE = 1024
OVERLAP = 64  # pixels over which neighbouring tiles are blended


class View(NamedTuple):
    """A picture at some size, and the tiles in which it is examined."""

    image: Floats
    rects: list[Rect]

    @classmethod
    def of(cls, image: Floats, zoom: float) -> "View":
        height, width = (max(round(side * zoom), 1) for side in image.shape[:2])
        planes = resized(np.moveaxis(image, 2, 0), (height, width))
        return cls(np.moveaxis(planes, 0, 2), _tiles(height, width))

    def tiles(self) -> list[Floats]:
        return [self.image[rect.slices] for rect in self.rects]

    def joined(self, results: Sequence[Floats], shape: tuple[int, ...]) -> Floats:
        """Blend the (plane, y, x) results of its tiles, and bring them to the given shape."""
        total = np.zeros((len(results[0]), *self.image.shape[:2]), np.float32)
        weights = np.zeros(self.image.shape[:2], np.float32)
        for rect, result in zip(self.rects, results, strict=True):
            weight = np.outer(*map(_ramp, rect.shape))
            total[:, *rect.slices] += weight * result
            weights[rect.slices] += weight
        return resized(total / weights, shape)


def resized(planes: Floats, shape: tuple[int, ...]) -> Floats:
    """Resample (plane, y, x) values linearly, with a kernel that widens as they are reduced."""
    if planes.shape[1:] == tuple(shape[:2]):
        return planes
    down, across = (_resampling(before, after) for before, after in zip(planes.shape[1:], shape[:2], strict=True))
    return np.stack([down @ np.ascontiguousarray((across @ plane.T).T) for plane in planes])


@kernel
def cell_sums(image: Floats, visible: Flags, offset: tuple[int, int], side: int) -> Floats:
    """Sum the visible pixels in square cells, and count them in a last channel.

    The image begins at `offset` in its first cell.
    """
    height, width, channels = image.shape
    top, left = offset
    sums = np.zeros(((top + height - 1) // side + 1, (left + width - 1) // side + 1, channels + 1), np.float32)
    columns = (left + np.arange(width)) // side
    for y in range(height):
        row = sums[(top + y) // side]
        for x in range(width):
            if visible[y, x]:
                for c in range(channels):
                    row[columns[x], c] += image[y, x, c]
                row[columns[x], channels] += 1
    return sums


def _resampling(before: int, after: int) -> sparse.csr_array:
    reach = max(before / after * 0.75, 1)
    centres = (np.arange(after)[:, None] + 0.5) * before / after - 0.5
    sources = np.floor(centres).astype(int) + np.arange(-math.ceil(reach) + 1, math.ceil(reach) + 1)
    weights = np.maximum(1 - abs(sources - centres) / reach, 0).astype(np.float32)
    weights /= weights.sum(axis=1, keepdims=True)
    targets = np.arange(after).repeat(sources.shape[1])
    return sparse.csr_array((weights.ravel(), (targets, sources.clip(0, before - 1).ravel())), (after, before))


def _tiles(height: int, width: int) -> list[Rect]:
    """Cut along the longer side until the tiles are small enough."""
    lengths = (height, width)
    counts = [1, 1]
    while True:
        sides = [math.ceil((length + (n - 1) * OVERLAP) / n) for length, n in zip(lengths, counts, strict=True)]
        if math.prod(sides) <= LARGEST_AREA and max(sides) <= LONGEST_SIDE:
            break
        counts[int(sides[1] > sides[0])] += 1
    starts = [np.linspace(0, lengths[axis] - sides[axis], counts[axis]).astype(int).tolist() for axis in (0, 1)]
    return [Rect(0, 0, *sides).moved(top, left) for top, left in itertools.product(*starts)]


def _ramp(length: int) -> Floats:
    """A tile knows least at its border, so its weight falls there."""
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.minimum(inward / OVERLAP, 1) ** 2, np.float32)
