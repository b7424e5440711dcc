"""These filters work on whole windows, and extend an image by repeating its last pixel."""

import math

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.errors import InputError
from scanmend.stages.numerics.jit import inline, kernel
from scanmend.stages.numerics.simd import load4, load16, splat4, splat16, store


def blur(values: Floats, sigma: float) -> Floats:
    """Smooth a (y, x) or (y, x, channel) array with a Gaussian."""
    if sigma > 1e6:
        raise InputError(f"cannot smooth over {sigma:g} pixels; a stage's scale is far too large")
    taps = gaussian_taps(sigma, math.ceil(2.5 * sigma))
    return convolve(values, taps / taps.sum())


def masked_blur(values: Floats, weights: Floats | Flags, sigma: float) -> Floats:
    """Return the weighted Gaussian mean of a (y, x, channel) array around each pixel, or 0 where no weight is near."""
    weights = np.asarray(weights, np.float32)[..., None]
    weighted = np.where(weights > 0, values, 0) * weights  # a value without weight need not be a number
    return np.asarray(blur(weighted, sigma) / np.maximum(blur(weights, sigma), 1e-20))


def mean_of_channels(values: Floats) -> Floats:
    """Return the mean over the last axis, many times faster than `mean` does."""
    channels = values.shape[-1]
    return (values.reshape(-1, channels) @ np.full(channels, 1 / channels, np.float32)).reshape(values.shape[:-1])


def gaussian_taps(sigma: float, radius: int) -> np.typing.NDArray[np.float64]:
    """Return a Gaussian whose peak is 1, sampled at the whole numbers from −radius to radius."""
    return np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)


def box_mean(values: Floats, side: int) -> Floats:
    """Return the mean over the square around each pixel. `side` must be odd."""
    return convolve(values, np.full(side, 1 / side))


def convolve(values: Floats, taps: np.typing.ArrayLike) -> Floats:
    """Apply the same centred taps along y and along x."""
    rows = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    channels = rows.shape[1] // values.shape[1]
    return _convolve(rows, channels, np.asarray(taps, np.float32)).reshape(values.shape)


@inline
def _weighted_sum(source: Floats, starts: Ints, taps: Floats, length: int, target: Floats, first: int) -> None:
    """Set target[first + i] = Σ taps[k]·source[starts[k] + i] for each i below `length`, by flat index."""
    if length < 64:
        flat = source.ravel()
        out = target.ravel()
        for i in range(length):
            out[first + i] = 0
            for k in range(len(taps)):
                out[first + i] += taps[k] * flat[starts[k] + i]
        return
    for block in range(0, length, 64):  # four sums side by side, so that none waits for the one before
        i = min(block, length - 64)  # the last block overlaps the one before
        a, b, c, d = splat16(0), splat16(0), splat16(0), splat16(0)
        for k in range(len(taps)):
            at = starts[k] + i
            tap = taps[k]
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
    result = np.empty((height, length), np.float32)
    line = np.empty(length + 2 * margin, np.float32)
    above = np.empty(len(taps), np.int32)
    beside = np.empty(len(taps), np.int32)
    for y in range(height):
        for k in range(len(taps)):
            above[k] = min(max(y + k - radius, 0), height - 1) * length
            beside[k] = k * channels
        _weighted_sum(rows, above, taps, length, line, margin)
        for i in range(margin - 1, -1, -1):
            line[i] = line[i + channels]
        for i in range(margin + length, 2 * margin + length):
            line[i] = line[i - channels]
        _weighted_sum(line, beside, taps, length, result, y * length)
    return result


@kernel
def dilate(flags: Flags, before: int, after: int) -> Flags:
    """Return whether any flag is set in the square from (y − before, x − before) to (y + after, x + after)."""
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
    """Return the central differences along y and along x."""
    padded = np.pad(values, [(1, 1), (1, 1)] + [(0, 0)] * (values.ndim - 2), mode="edge")
    return (padded[2:, 1:-1] - padded[:-2, 1:-1]) / 2, (padded[1:-1, 2:] - padded[1:-1, :-2]) / 2


@kernel
def block_means(values: Floats, side: int) -> Floats:
    """Reduce a (y, x, channel) array to the means of its blocks of side × side pixels."""
    height, width, channels = values.shape
    result = np.empty(((height + side - 1) // side, (width + side - 1) // side, channels), np.float32)
    length = width * channels
    taps = np.full(side, 1 / side, np.float32)
    starts = np.empty(side, np.int32)
    line = np.zeros(length + side * channels + 4, np.float32)
    sums = np.empty(result[0].size + 4, np.float32)
    for row in range(len(result)):
        for k in range(side):
            starts[k] = min(row * side + k, height - 1) * length
        _weighted_sum(values, starts, taps, length, line, 0)
        for i in range(length, length + side * channels):
            line[i] = line[i - channels]
        for column in range(result.shape[1]):
            for c in range(0, channels, 4):  # surplus elements land in the next block, which overwrites them
                total = splat4(0)
                for x in range(column * side, column * side + side):
                    total += load4(line, x * channels + c)
                store(sums, column * channels + c, total * taps[0])
        out = result[row].ravel()
        for i in range(len(out)):
            out[i] = sums[i]
    return result
