"""Linear filters over whole windows. Borders repeat their last pixel."""

import math

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.errors import InputError
from scanmend.stages.numerics.jit import inline, kernel
from scanmend.stages.numerics.simd import load4, load16, splat4, splat16, store


def blur(values: Floats, sigma: float) -> Floats:
    """Gaussian smoothing of a (y, x) or (y, x, channel) array."""
    if sigma > 1e6:
        raise InputError(f"cannot smooth over {sigma:g} pixels; a stage's scale is far too large")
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


@inline
def _weighted_sum(source: Floats, starts: Ints, taps: Floats, length: int, target: Floats, first: int) -> None:
    """target[first + i] = Σ taps[k]·source[starts[k] + i] for i below `length`, by flat index."""
    if length < 64:
        flat, out = source.ravel(), target.ravel()
        for i in range(length):
            out[first + i] = 0
            for k in range(len(taps)):
                out[first + i] += taps[k] * flat[starts[k] + i]
        return
    for block in range(0, length, 64):  # four sums side by side, so that none waits for the one before
        i = min(block, length - 64)  # the last block overlaps the one before
        a, b, c, d = splat16(0), splat16(0), splat16(0), splat16(0)
        for k in range(len(taps)):
            at, tap = starts[k] + i, taps[k]
            a, b = a + load16(source, at) * tap, b + load16(source, at + 16) * tap
            c, d = c + load16(source, at + 32) * tap, d + load16(source, at + 48) * tap
        store(target, first + i, a)
        store(target, first + i + 16, b)
        store(target, first + i + 32, c)
        store(target, first + i + 48, d)


@kernel
def _convolve(rows: Floats, channels: int, taps: Floats) -> Floats:
    height, length = rows.shape
    radius = len(taps) // 2
    margin = radius * channels
    result, line = np.empty((height, length), np.float32), np.empty(length + 2 * margin, np.float32)
    above, beside = np.empty(len(taps), np.int32), np.empty(len(taps), np.int32)
    for y in range(height):
        for k in range(len(taps)):
            above[k], beside[k] = min(max(y + k - radius, 0), height - 1) * length, k * channels
        _weighted_sum(rows, above, taps, length, line, margin)
        for i in range(margin - 1, -1, -1):
            line[i] = line[i + channels]
        for i in range(margin + length, 2 * margin + length):
            line[i] = line[i - channels]
        _weighted_sum(line, beside, taps, length, result, y * length)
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
    """The mean of each side × side cell of a (y, x, channel) array."""
    height, width, channels = values.shape
    result = np.empty(((height + side - 1) // side, (width + side - 1) // side, channels), np.float32)
    length, taps, starts = width * channels, np.full(side, 1 / side, np.float32), np.empty(side, np.int32)
    line, sums = np.zeros(length + side * channels + 4, np.float32), np.empty(result[0].size + 4, np.float32)
    for row in range(len(result)):
        for k in range(side):
            starts[k] = min(row * side + k, height - 1) * length
        _weighted_sum(values, starts, taps, length, line, 0)
        for i in range(length, length + side * channels):
            line[i] = line[i - channels]
        for column in range(result.shape[1]):
            for c in range(0, channels, 4):  # surplus elements land in the next cell, which overwrites them
                cell = splat4(0)
                for x in range(column * side, column * side + side):
                    cell += load4(line, x * channels + c)
                store(sums, column * channels + c, cell * taps[0])
        out = result[row].ravel()
        for i in range(len(out)):
            out[i] = sums[i]
    return result
