"""The greedy loop: take the front's most urgent patches, find their sources, fill them, and repeat."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import kernel, wide
from scanmend.stages.texture.greedy.front import confidence_at, log_priority, on_front
from scanmend.stages.texture.greedy.ranking import dissimilarity, embedding_weights, kernel_weights, rerank
from scanmend.stages.texture.histograms import bin_numbers
from scanmend.stages.texture.search import BARRED, BLOCK, Canvas, new_matches, new_template, read_template, search
from scanmend.stages.texture.synthesis import patch_centres, segments_of
from scanmend.stages.window import Window


class Rules(NamedTuple):
    """Where the papers differ. The defaults are Criminisi's."""

    radius: int  # of a patch; the largest if `adaptive`
    reach: int
    sigma: float = 0.0  # not 0: the exponential priority
    adaptive: bool = False  # the trait, from 0 to 1, shrinks the patch
    slack: float = BARRED  # sources must have a trait this close
    several: bool = False  # fill one patch for each band of traits in a turn
    shortlist: int = 1  # more than 1: this many best by SSD are ranked by Hellinger distance too
    threshold: float = 0.0  # the gradient that makes a structure patch
    ssim: bool = False  # rank by SSIM in place of SSD
    matches: int = 1  # sources that are mixed
    embedding: bool = True  # by LLE, or else by non-local means


def fill_greedily(values: Floats, window: Window, rules: Rules, traits: Floats | None = None) -> tuple[Floats, Ints]:
    traits = np.zeros(window.hole.shape, np.float32) if traits is None else traits
    border = rules.radius + 3
    canvas = Canvas.of(
        values, window.known, patch_centres(window.source, rules.radius), segments_of(window), traits, border
    )
    missing, source = (
        np.pad(flags, [(border, border), (border, border + BLOCK)]) for flags in (window.hole, window.source)
    )
    bins = bin_numbers(canvas.planes, float(values.min()), float(values.max()))
    origins = _fill(canvas, missing, source, bins, canvas.filled.astype(np.float32), rules)
    return canvas.values(), canvas.sources(origins)


@kernel
def _radius(canvas: Canvas, y: int, x: int, rules: Rules) -> int:
    """Eq. 9 of the multi-patch paper, which never goes below 3×3."""
    return max(rules.radius - int(rules.radius * canvas.traits[y, x]), 1) if rules.adaptive else rules.radius


@kernel
def _fill(canvas: Canvas, missing: Flags, source: Flags, bins: Ints, confidence: Floats, rules: Rules) -> Ints:
    (height, stride), border, traits = missing.shape, canvas.border, canvas.traits
    origins, slots = np.full((height, stride), -1, np.int32), np.full((height, stride), -1, np.int32)
    front, priorities, count = np.empty(missing.sum(), np.int64), np.empty(missing.sum(), np.float32), 0
    chosen, bands, turn = np.empty(64, np.int64), np.empty(64, np.float32), 0
    area = border, border, height - border, stride - border - BLOCK
    while True:
        for y in range(max(area[0], border), min(area[2], height - border)):
            for x in range(max(area[1], border), min(area[3], stride - border)):
                slot = slots[y, x]
                if missing[y, x] and on_front(canvas.filled, missing, y, x):
                    if slot < 0:
                        slots[y, x], slot, front[count], count = count, count, y * stride + x, count + 1
                        _inherit_trait(canvas, y, x)
                    priorities[slot] = log_priority(
                        canvas, missing, confidence, y, x, _radius(canvas, y, x, rules), rules.sigma
                    )
                elif slot >= 0:
                    count -= 1
                    front[slot], priorities[slot] = front[count], priorities[count]
                    slots[front[slot] // stride, front[slot] % stride], slots[y, x] = slot, -1
        if not count:
            return origins
        if not turn:
            turn = _choose(front[:count], priorities[:count], traits.ravel(), rules, chosen, bands)
        turn -= 1
        y, x = chosen[turn] // stride, chosen[turn] % stride
        radius = _radius(canvas, y, x, rules)
        if missing[y, x]:
            _fill_patch(canvas, missing, source, bins, confidence, origins, y, x, radius, rules)
        spread = radius + max(rules.radius, 3)  # of the priorities that the new pixels change
        area = y - spread, x - spread, y + spread + 1, x + spread + 1


@kernel
def _inherit_trait(canvas: Canvas, y: int, x: int) -> None:
    """A pixel that joins the front takes the largest trait among its filled neighbours."""
    canvas.traits[y, x] = 0
    for v in range(y - 1, y + 2):
        for u in range(x - 1, x + 2):
            if canvas.filled[v, u]:
                canvas.traits[y, x] = max(canvas.traits[y, x], canvas.traits[v, u])


@kernel
def _choose(front: Ints, priorities: Floats, traits: Floats, rules: Rules, chosen: Ints, bands: Floats) -> int:
    """The most urgent place, last; with `several`, before it those of the other bands of traits (Algorithm 1)."""
    count = 0
    while count < (len(chosen) if rules.several else 1):
        best, highest = -1, -np.inf
        for i in range(len(front)):
            if priorities[i] > highest:
                free = True
                for k in range(count):
                    free &= abs(traits[front[i]] - bands[k]) > 2 * rules.slack
                if free:
                    best, highest = i, priorities[i]
        if best < 0 and count:
            break
        chosen[count], bands[count] = front[max(best, 0)], traits[front[max(best, 0)]]
        count += 1
    for k in range(count // 2):
        chosen[k], chosen[count - 1 - k] = chosen[count - 1 - k], chosen[k]
    return count


@kernel
def _fill_patch(
    canvas: Canvas,
    missing: Flags,
    source: Flags,
    bins: Ints,
    confidence: Floats,
    origins: Ints,
    y: int,
    x: int,
    radius: int,
    rules: Rules,
) -> None:
    planes, stride, segments = canvas.planes, missing.shape[1], canvas.segments
    place, template, best = wide(y * stride + x), new_template(radius, len(planes)), new_matches(rules.shortlist)
    size = read_template(canvas, place, radius, 0.0, template)
    found = search(canvas, template, size, place, rules.reach, rules.slack, best)
    keep = min(found, rules.matches)
    if rules.shortlist > 1:
        for k in range(found if rules.ssim else 0):
            best.distances[k] = dissimilarity(canvas, template, size, wide(best.places[k]))
        rerank(canvas, bins, missing, place, radius, rules.threshold, best, found, keep)
    if rules.embedding and keep > 1:
        weights = embedding_weights(canvas, template, size, best.places[:keep])
    else:
        weights = kernel_weights(best.distances[:keep])
    trust, from_y, from_x = confidence_at(confidence, y, x, radius), best.places[0] // stride, best.places[0] % stride
    for dy in range(-radius, radius + 1):
        for dx in range(-radius, radius + 1):
            v, u = y + dy, x + dx
            # A source's centre is always real, so each turn fills a pixel. The rest waits if it is not, or is foreign.
            alike = segments[v, u] == segments[from_y + dy, from_x + dx] or segments[y, x] != segments[from_y, from_x]
            if not (missing[v, u] and source[from_y + dy, from_x + dx] and alike):
                continue
            for c in range(len(planes)):
                mixed = 0.0
                for k in range(keep):
                    sy, sx = best.places[k] // stride + dy, best.places[k] % stride + dx
                    mixed += weights[k] * (planes[c, sy, sx] if source[sy, sx] else planes[c, from_y + dy, from_x + dx])
                planes[c, v, u], bins[c, v, u] = mixed, bins[c, from_y + dy, from_x + dx]
            missing[v, u], canvas.filled[v, u], confidence[v, u] = False, True, trust
            canvas.traits[v, u], origins[v, u] = (
                canvas.traits[from_y + dy, from_x + dx],
                best.places[0] + dy * stride + dx,
            )
