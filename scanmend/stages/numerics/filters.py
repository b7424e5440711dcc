"""Linear filters over whole windows. Borders repeat their last pixel."""

import math

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.jit import kernel, unsigned


def blur(values: Floats, sigma: float) -> Floats:
    """Gaussian smoothing of a (y, x) or (y, x, channel) array."""
    radius = math.ceil(2.5 * sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)
    return convolve(values, taps / taps.sum())


def box_mean(values: Floats, side: int) -> Floats:
    """The mean over the odd side × side square around each pixel."""
    return convolve(values, np.full(side, 1 / side))


def convolve(values: Floats, taps: np.typing.ArrayLike) -> Floats:
    """Apply the same centred taps along y and along x."""
    rows = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    channels = rows.shape[1] // values.shape[1]
    return _convolve(rows, channels, np.asarray(taps, np.float32)).reshape(values.shape)


@kernel
def _convolve(rows: Floats, channels: int, taps: Floats) -> Floats:
    height, length = rows.shape
    radius = len(taps) // 2
    apron = radius * channels
    result = np.zeros((height, length), np.float32)
    padded = np.empty(length + 2 * apron, np.float32)
    line = padded[apron : apron + length]
    for y in range(height):
        for i in range(length):
            line[i] = 0
        for k in range(len(taps)):
            row, tap = rows[min(max(y + k - radius, 0), height - 1)], taps[k]
            for i in range(length):
                line[i] += tap * row[i]
        for i in range(apron):
            padded[i] = line[i % channels]
            padded[apron + length + i] = line[length - channels + i % channels]
        out = result[y]
        for k in range(len(taps)):
            shifted, tap = padded[k * channels :], taps[k]
            for i in range(length):
                out[i] += tap * shifted[i]
    return result


@kernel
def dilate(flags: Flags, before: int, after: int) -> Flags:
    """True at (y, x) where any flag is set in the square from (y − before, x − before) to (y + after, x + after)."""
    height, width = flags.shape
    result = np.zeros((height, width), np.bool_)
    padded = np.zeros(width + before + after, np.bool_)
    line = padded[before : before + width]
    for y in range(height):
        for x in range(width):
            line[x] = False
        for v in range(max(y - before, 0), min(y + after + 1, height)):
            row = flags[v]
            for x in range(width):
                line[x] |= row[x]
        out = result[y]
        for k in range(before + after + 1):
            shifted = padded[k:]
            for x in range(width):
                out[x] |= shifted[x]
    return result


def gradient(values: Floats) -> tuple[Floats, Floats]:
    """Central differences along y and along x."""
    padded = np.pad(values, [(1, 1), (1, 1)] + [(0, 0)] * (values.ndim - 2), mode="edge")
    return (padded[2:, 1:-1] - padded[:-2, 1:-1]) / 2, (padded[1:-1, 2:] - padded[1:-1, :-2]) / 2


@kernel
def cell_means(values: Floats, side: int) -> Floats:
    """The mean of each side × side cell of a (y, x, channel) array. Cells at the far borders may be smaller."""
    height, width, channels = values.shape
    result = np.empty(((height + side - 1) // side, (width + side - 1) // side, channels), np.float32)
    sums = np.empty(width * channels, np.float32)
    for row in range(len(result)):
        rows = min(side, height - row * side)
        for i in range(len(sums)):
            sums[i] = 0
        for y in range(row * side, row * side + rows):
            line = values[y].ravel()
            for i in range(len(sums)):
                sums[i] += line[i]
        for column in range(result.shape[1]):
            columns = min(side, width - column * side)
            share = np.float32(1 / (rows * columns))
            for c in range(channels):
                cell = np.float32(0)
                for x in range(column * side, column * side + columns):
                    cell += sums[unsigned(x * channels + c)]
                result[row, column, c] = cell * share
    return result
