"""This module finds rare outliers, such as a lamp, a star or an unmarked speck, so that they are not copied."""

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import block_means
from scanmend.stages.numerics.jit import kernel, unsigned
from scanmend.stages.texture.patchmatch.level import PAD

BLOCK = 8
REACH = 4  # blocks
RATIO = 3.5  # of an outlier's contrast to that of nearly all blocks within reach
MOST = 4  # blocks, which a small mark may touch
NONE = 1e9  # stands for a pixel that is not a source
FAINTEST = 0.01  # as a share of white


def rare_outliers(packed: Floats, source: Flags) -> Flags:
    """Flag the blocks of a window whose range of brightness is far greater than that of nearly all around them.

    A faint mark stands out from the grain only in the means of 2×2 pixels, and a single pixel only by itself.
    """
    brightness = np.where(source, packed[0, PAD:-PAD, PAD:-PAD, 0], np.float32(NONE))
    means = np.ascontiguousarray(block_means(brightness[..., None], 2)[..., 0])
    rare = _rare(_ranges(brightness, BLOCK)) | _rare(_ranges(means, BLOCK // 2))
    if not rare.any():
        return np.zeros_like(source)
    return rare.repeat(BLOCK, axis=0).repeat(BLOCK, axis=1)[: source.shape[0], : source.shape[1]]


@kernel
def _ranges(plane: Floats, side: int) -> Floats:
    """Return the range of the numbers in each square, which is negative if it has none."""
    height, width = plane.shape
    ranges = np.empty((-(-height // side), -(-width // side)), np.float32)
    for row in range(ranges.shape[0]):
        for column in range(ranges.shape[1]):
            low = np.float32(NONE)
            high = np.float32(-NONE)
            for y in range(row * side, min((row + 1) * side, height)):
                for x in range(column * side, min((column + 1) * side, width)):
                    value = plane[unsigned(y), unsigned(x)]
                    low = min(low, value)
                    high = max(high, value if value < NONE / 8 else high)
            ranges[row, column] = high - low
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
