"""The first pass, which fills the hole and prunes each pixel's candidates (§III-C)."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import kernel, unsigned, wide
from scanmend.stages.texture.histograms import hellinger
from scanmend.stages.texture.search import BARRED, Canvas, new_matches, new_template, read_template, search

SHORTLIST = 2  # times as many patches as are kept are ranked by the texture distance


@kernel
def prune(canvas: Canvas, colours: Ints, order: Ints, count: int, reach: int, textured: bool, fill: bool) -> Ints:
    """For each place, its `count` nearest sources, nearest first and then −1. With `fill` the first is copied.

    The distance is SSD, times the Hellinger distance between the histograms of `colours` if `textured`.
    """
    radius, stride, channels = canvas.border, canvas.filled.shape[1], len(canvas.planes)
    planes, filled, colour_at = canvas.planes.reshape(channels, -1), canvas.filled.ravel(), colours.ravel()
    result = np.full((len(order), count), -1, np.int32)
    template, best = new_template(radius, channels), new_matches(count * (SHORTLIST if textured else 1))
    # Only colours that the target has add to the overlap, so the others share slot 0.
    slots, area = np.zeros(512, np.int32), (2 * radius + 1) ** 2
    ours, theirs = np.zeros(area + 1, np.float32), np.zeros(area + 1, np.float32)
    for i in range(len(order)):
        place = wide(order[i])
        size = read_template(canvas, place, radius, 0.0, template)
        found = search(canvas, template, size, place, reach, BARRED, best)
        if textured:
            slots.fill(0)
            ours.fill(0)
            used = 1
            for k in range(size // channels):
                colour = colour_at[place + template.offsets[k]]
                if not slots[colour]:
                    slots[colour], used = used, used + 1
                ours[slots[colour]] += 1
            for k in range(found):
                theirs[:used].fill(0)
                for dy in range(-radius, radius + 1):
                    for at in range(best.places[k] + dy * stride - radius, best.places[k] + dy * stride + radius + 1):
                        theirs[unsigned(slots[unsigned(colour_at[unsigned(at)])])] += 1
                best.distances[k] *= hellinger(ours[:used], theirs[:used])
        ranks = np.argsort(best.distances[:found], kind="mergesort")
        for k in range(min(found, count)):
            result[i, k] = best.places[ranks[k]]
        if fill:
            filled[place], colour_at[place] = True, colour_at[result[i, 0]]
            for c in range(channels):
                planes[c, place] = planes[c, result[i, 0]]
    return result


def joint_colours(planes: Floats) -> Ints:
    """Each pixel's bin among 8 × 8 × 8 for its first three channels."""
    low, high = planes.min(), planes.max()
    steps = np.minimum((planes[:3] - low) * (8 / max(high - low, 1e-9)), 7).astype(np.int32)
    return np.asarray(sum(step << 3 * c for c, step in enumerate(steps)), np.int32)
