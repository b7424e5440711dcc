"""This module finds rare outliers, such as a lamp, a star or an unmarked speck, so that they are not copied."""

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.jit import kernel, single, unsigned
from scanmend.stages.texture.patchmatch.level import PAD

BLOCK = 8
REACH = 4  # blocks
RATIO = 3.5  # of an outlier's contrast to that of nearly all blocks within reach
MOST = 4  # blocks, which a small mark may touch
FAINTEST = 0.01  # as a share of white


def rare_outliers(packed: Floats, source: Flags) -> Flags:
    """Flag the blocks of a window whose range of brightness is far greater than that of nearly all around them.

    A faint mark stands out from the grain only in the means of 2×2 pixels, and a single pixel only by itself.
    """
    of_pixels, of_means = _ranges(packed[0], source)
    rare = _rare(of_pixels) | _rare(of_means)
    if not rare.any():
        return np.zeros_like(source)
    return rare.repeat(BLOCK, axis=0).repeat(BLOCK, axis=1)[: source.shape[0], : source.shape[1]]


@kernel
def _ranges(plane: Floats, source: Flags) -> Floats:
    """Return the range of brightness in each block, of its pixels and of their means.

    Only squares of 2×2 sources count, and the range is negative unless they cover half the block.
    """
    height, width = source.shape
    ranges = np.empty((2, -(-height // BLOCK), -(-width // BLOCK)), np.float32)
    for row in range(ranges.shape[1]):
        for column in range(ranges.shape[2]):
            low = low_sum = single(1e9)
            high = high_sum = single(-1e9)
            count = 0
            for y in range(row * BLOCK, min((row + 1) * BLOCK, height - 1), 2):
                for x in range(column * BLOCK, min((column + 1) * BLOCK, width - 1), 2):
                    top, left, bottom, right = unsigned(y), unsigned(x), unsigned(y + 1), unsigned(x + 1)
                    if source[top, left] & source[top, right] & source[bottom, left] & source[bottom, right]:
                        count += 1
                        at = 4 * ((y + PAD) * plane.shape[1] + x + PAD)
                        below = at + 4 * plane.shape[1]
                        total = single(0)
                        for index in (at, at + 4, below, below + 4):
                            value = single(plane.flat[unsigned(index)])
                            low, high = min(low, value), max(high, value)
                            total += value
                        low_sum, high_sum = min(low_sum, total), max(high_sum, total)
            ranges[0, row, column] = high - low if count >= BLOCK else -1
            ranges[1, row, column] = (high_sum - low_sum) / 4 if count >= BLOCK else -1
    return ranges


@kernel
def _rare(ranges: Floats) -> Flags:
    height, width = ranges.shape
    rare = np.zeros((height, width), np.bool_)
    for row in range(height):
        for column in range(width):
            like = ranges[row, column] / RATIO
            alike = others = 0
            for y in range(max(row - REACH, 0), min(row + REACH + 1, height) if like > FAINTEST else 0):
                for x in range(max(column - REACH, 0), min(column + REACH + 1, width) if alike <= MOST else 0):
                    alike += ranges[y, x] > like
                    others += 0 <= ranges[y, x] <= like
            rare[row, column] = alike <= MOST and others > 4 * MOST
    return rare
