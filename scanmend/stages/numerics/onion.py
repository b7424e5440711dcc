"""Onion-peel order visits a hole's pixels ring by ring, from its border inwards."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import kernel, unsigned


def peel(hole: Flags) -> tuple[Ints, Ints]:
    """Return the hole's pixels as flat indices, outermost ring first, and a (y, x) map of their ring numbers.

    Known pixels are ring 0. If there are none, nothing is listed and every ring is −1.
    """
    rings = np.zeros(hole.shape, np.int32)
    return _peel(hole, np.flatnonzero(hole), rings), rings


@kernel
def _peel(hole: Flags, pixels: Ints, rings: Ints) -> Ints:
    height, width = hole.shape
    order = np.empty(len(pixels), np.int32)
    count = 0
    for pixel in pixels:
        y = pixel // width
        x = pixel % width
        enclosed = True
        for v in range(max(y - 1, 0), min(y + 2, height)):
            for u in range(max(x - 1, 0), min(x + 2, width)):
                enclosed &= hole[unsigned(v), unsigned(u)]
        rings[y, x] = -1 if enclosed else 1
        if not enclosed:
            order[count] = pixel
            count += 1
    head = 0
    while head < count:
        y, x = order[head] // width, order[head] % width
        head += 1
        for v in range(max(y - 1, 0), min(y + 2, height)):
            for u in range(max(x - 1, 0), min(x + 2, width)):
                if rings[unsigned(v), unsigned(u)] < 0:
                    rings[v, u] = rings[y, x] + 1
                    order[count] = v * width + u
                    count += 1
    return order[:count]


def fill_roughly(values: Floats, hole: Flags) -> None:
    """Make a rough initial fill in place: ring by ring, each pixel becomes the mean of its outer neighbours."""
    order, rings = peel(hole)
    if order.size:
        _fill_rings(values, order, rings)
    else:
        values[hole] = 0


@kernel
def _fill_rings(values: Floats, order: Ints, rings: Ints) -> None:
    height, width, channels = values.shape
    sums = np.empty(channels, np.float32)
    for pixel in order:
        y, x = pixel // width, pixel % width
        for c in range(channels):
            sums[c] = 0
        count = np.float32(0)
        for v in range(max(y - 1, 0), min(y + 2, height)):
            for u in range(max(x - 1, 0), min(x + 2, width)):
                if rings[unsigned(v), unsigned(u)] < rings[y, x]:
                    count += np.float32(1)
                    for c in range(channels):
                        sums[c] += values[unsigned(v), unsigned(u), c]
        for c in range(channels):
            values[y, x, c] = sums[c] / count
