"""The first pass, which fills the hole and prunes each pixel's candidates (§III-C)."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.filters import box_mean
from scanmend.stages.numerics.jit import kernel, single, wide
from scanmend.stages.texture.histograms import FLOOR
from scanmend.stages.texture.search import BARRED, BLOCK, Canvas, new_matches, new_template, read_template, search


def histograms_of(canvas: Canvas, *, textured: bool) -> tuple[Ints, Ints]:
    """Each pixel's colour, and for each colour the root of its share in every patch, in 255ths.

    Colours are the bins in use among 8 × 8 × 8 for the first three channels. Without `textured` there are no roots.
    """
    low, high = canvas.planes.min(), canvas.planes.max()
    steps = np.minimum((canvas.planes[:3] - low) * (8 / max(high - low, 1e-9)), 7).astype(np.int32)
    used, colours = np.unique(sum(step << 3 * c for c, step in enumerate(steps)), return_inverse=True)
    colours = colours.reshape(canvas.filled.shape).astype(np.int32)
    roots = np.empty((len(used) * textured, *colours.shape), np.uint8)
    for colour in range(len(roots)):
        roots[colour] = np.rint(255 * np.sqrt(box_mean((colours == colour).astype(np.float32), 2 * canvas.border + 1)))
    return colours, roots


@kernel
def prune(canvas: Canvas, colours: Ints, roots: Ints, order: Ints, count: int, reach: int, fill: bool) -> Ints:
    """For each place, its `count` nearest sources, nearest first and then −1. With `fill` the first is copied.

    The distance is SSD, times the Hellinger distance between the patches' histograms if there are `roots`.
    """
    radius, (height, stride), channels = canvas.border, canvas.filled.shape, len(canvas.planes)
    planes, filled, colour_at = canvas.planes.reshape(channels, -1), canvas.filled.ravel(), colours.ravel()
    result = np.full((len(order), count), -1, np.int32)
    template, best = new_template(radius, channels), new_matches(count)
    factors, shares = np.ones((height, stride), np.float32), np.zeros(len(roots), np.float32)
    for i in range(len(order)):
        place = wide(order[i])
        size = read_template(canvas, place, radius, 0.0, template)
        y, x = place // stride, place % stride
        top, bottom = max(y - reach, 0), min(y + reach + 1, height)
        left, right = max(x - reach, 0), min(x + reach + BLOCK, stride)
        if len(roots):
            shares.fill(0)
            for k in range(size // channels):
                shares[colour_at[place + template.offsets[k]]] += channels / size
            _hellinger(shares, roots, top, bottom, left, right, factors)
        found = search(canvas, template, size, place, reach, BARRED, best, factors)
        factors[top:bottom, left:right] = 1
        for k in range(found):
            result[i, k] = best.places[k]
        if fill:
            filled[place], colour_at[place] = True, colour_at[result[i, 0]]
            for c in range(channels):
                planes[c, place] = planes[c, result[i, 0]]
    return result


@kernel
def _hellinger(shares: Floats, roots: Ints, top: int, bottom: int, left: int, right: int, factors: Floats) -> None:
    """In a rectangle of ones, put the distance √(1 − Σ√(ρp·ρq)) from the histogram `shares` to each patch's."""
    for colour in range(len(shares)):
        weight = single(np.sqrt(shares[colour]) / 255)
        for y in range(top, bottom if weight else top):
            row, theirs = factors[y, left:right], roots[colour, y, left:right]
            for x in range(len(row)):
                row[x] -= weight * single(theirs[x])
    for y in range(top, bottom):
        row = factors[y, left:right]
        for x in range(len(row)):
            row[x] = np.sqrt(max(row[x], single(FLOOR)))
