"""The first pass, which fills the hole and prunes each pixel's candidates (§III-C)."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.filters import box_mean
from scanmend.stages.numerics.jit import kernel, single, wide
from scanmend.stages.texture.histograms import MIN_SQUARED_DISTANCE
from scanmend.stages.texture.search import BLOCK, HUGE, PaddedImage, new_matches, new_template, read_template, search


def patch_histograms(padded: PaddedImage, *, textured: bool) -> tuple[Ints, Ints]:
    """Each pixel's colour bin, and for each bin the square root of its frequency in every patch, scaled to 0…255.

    The bins are those in use among 8 × 8 × 8 for the first three channels. Without `textured` there are no histograms.
    """
    low, high = padded.planes.min(), padded.planes.max()
    steps = np.minimum((padded.planes[:3] - low) * (8 / max(high - low, 1e-9)), 7).astype(np.int32)
    used, colours = np.unique(sum(step << 3 * c for c, step in enumerate(steps)), return_inverse=True)
    colours = colours.reshape(padded.filled.shape).astype(np.int32)
    sqrt_histograms = np.empty((len(used) * textured, *colours.shape), np.uint8)
    for colour in range(len(sqrt_histograms)):
        sqrt_histograms[colour] = np.rint(
            255 * np.sqrt(box_mean((colours == colour).astype(np.float32), 2 * padded.border + 1))
        )
    return colours, sqrt_histograms


@kernel
def prune(
    padded: PaddedImage, colours: Ints, sqrt_histograms: Ints, order: Ints, count: int, reach: int, fill: bool
) -> Ints:
    """For each pixel in `order`, its `count` nearest sources, sorted and padded with −1. `fill` copies the nearest.

    The distance is SSD, times the Hellinger distance between the patches' histograms unless `sqrt_histograms` is empty.
    """
    radius, (height, stride), channels = padded.border, padded.filled.shape, len(padded.planes)
    planes, filled, colour_at = padded.planes.reshape(channels, -1), padded.filled.ravel(), colours.ravel()
    result = np.full((len(order), count), -1, np.int32)
    template, best = new_template(radius, channels), new_matches(count)
    factors, histogram = np.ones((height, stride), np.float32), np.zeros(len(sqrt_histograms), np.float32)
    for i in range(len(order)):
        index = wide(order[i])
        size = read_template(padded, index, radius, 0.0, template)
        y, x = index // stride, index % stride
        top, bottom = max(y - reach, 0), min(y + reach + 1, height)
        left, right = max(x - reach, 0), min(x + reach + BLOCK, stride)
        if len(sqrt_histograms):
            histogram.fill(0)
            for k in range(size // channels):
                histogram[colour_at[index + template.offsets[k]]] += channels / size
            _hellinger(histogram, sqrt_histograms, top, bottom, left, right, factors)
        found = search(padded, template, size, index, reach, HUGE, best, factors)
        factors[top:bottom, left:right] = 1
        for k in range(found):
            result[i, k] = best.indices[k]
        if fill:
            filled[index], colour_at[index] = True, colour_at[result[i, 0]]
            for c in range(channels):
                planes[c, index] = planes[c, result[i, 0]]
    return result


@kernel
def _hellinger(
    histogram: Floats, sqrt_histograms: Ints, top: int, bottom: int, left: int, right: int, factors: Floats
) -> None:
    """Replace a rectangle of ones in `factors` by the distance √(1 − Σ√(ρp·ρq)) from `histogram` to each patch's."""
    for colour in range(len(histogram)):
        weight = single(np.sqrt(histogram[colour]) / 255)
        for y in range(top, bottom if weight else top):
            row, candidates = factors[y, left:right], sqrt_histograms[colour, y, left:right]
            for x in range(len(row)):
                row[x] -= weight * single(candidates[x])
    for y in range(top, bottom):
        row = factors[y, left:right]
        for x in range(len(row)):
            row[x] = np.sqrt(max(row[x], single(MIN_SQUARED_DISTANCE)))
