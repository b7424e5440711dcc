"""The greedy loop takes the patch of highest priority on the fill front, fills it from its sources, and repeats."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import kernel, wide
from scanmend.stages.texture.greedy.front import confidence_at, log_priority, on_front
from scanmend.stages.texture.greedy.ranking import lle_weights, nlm_weights, rerank, ssim_distance
from scanmend.stages.texture.histograms import bin_numbers
from scanmend.stages.texture.search import HUGE, LANES, PaddedImage, new_matches, new_template, read_template, search
from scanmend.stages.window import Window


class Options(NamedTuple):
    """These are the ways in which the papers vary the loop. The defaults give Criminisi's algorithm."""

    radius: int  # of a patch; the largest if `adaptive`
    reach: int
    sigma: float = 0.0  # if not 0, use the exponential priority
    adaptive: bool = False  # shrink the patch as the feature goes from 0 to 1
    max_gap: float = HUGE  # between the features of a source and its target
    several: bool = False  # fill one patch for each band of feature values in an iteration
    shortlist: int = 0  # if not 0, rerank this many best matches by the Hellinger distance
    threshold: float = 0.0  # the gradient that makes a structure patch
    ssim: bool = False  # rank by SSIM in place of SSD
    matches: int = 1  # sources that are mixed
    lle: bool = True  # mix by locally linear embedding, or else by non-local means


def fill_greedily(
    values: Floats, window: Window, options: Options, features: Floats | None = None
) -> tuple[Floats, Ints]:
    border = options.radius + 3
    padded = PaddedImage.of_window(values, window, options.radius, border, features)
    missing, source = (
        np.pad(flags, [(border, border), (border, border + LANES)]) for flags in (window.hole, window.source)
    )
    bins = bin_numbers(padded.planes, float(values.min()), float(values.max()))
    source_map = _fill(padded, missing, source, bins, padded.filled.astype(np.float32), options)
    return padded.values(), padded.sources(source_map)


@kernel
def _patch_radius(padded: PaddedImage, y: int, x: int, options: Options) -> int:
    """Return a patch's radius. An adaptive one follows eq. 9 of the multi-patch paper, but is at least 1."""
    return max(options.radius - int(options.radius * padded.features[y, x]), 1) if options.adaptive else options.radius


@kernel
def _fill(padded: PaddedImage, missing: Flags, source: Flags, bins: Ints, confidence: Floats, options: Options) -> Ints:
    (height, stride) = missing.shape
    border = padded.border
    features = padded.features
    source_map = np.full((height, stride), -1, np.int32)
    slots = np.full((height, stride), -1, np.int32)
    front = np.empty(missing.sum(), np.int64)
    priorities = np.empty(missing.sum(), np.float32)
    count = 0
    chosen = np.empty(64, np.int64)
    bands = np.empty(64, np.float32)
    pending = 0
    area = border, border, height - border, stride - border - LANES
    while True:
        for y in range(max(area[0], border), min(area[2], height - border)):
            for x in range(max(area[1], border), min(area[3], stride - border)):
                slot = slots[y, x]
                if missing[y, x] and on_front(padded.filled, missing, y, x):
                    if slot < 0:
                        slots[y, x] = count
                        slot = count
                        front[count] = y * stride + x
                        count = count + 1
                        _inherit_feature(padded, y, x)
                    priorities[slot] = log_priority(
                        padded, missing, confidence, y, x, _patch_radius(padded, y, x, options), options.sigma
                    )
                elif slot >= 0:
                    count -= 1
                    front[slot] = front[count]
                    priorities[slot] = priorities[count]
                    slots[front[slot] // stride, front[slot] % stride] = slot
                    slots[y, x] = -1
        if not count:
            return source_map
        if not pending:
            pending = _choose_targets(front[:count], priorities[:count], features.ravel(), options, chosen, bands)
        pending -= 1
        y, x = chosen[pending] // stride, chosen[pending] % stride
        radius = _patch_radius(padded, y, x, options)
        if missing[y, x]:
            _fill_patch(padded, missing, source, bins, confidence, source_map, y, x, radius, options)
        affected = radius + max(options.radius, 3)  # how far the new pixels change priorities
        area = y - affected, x - affected, y + affected + 1, x + affected + 1


@kernel
def _inherit_feature(padded: PaddedImage, y: int, x: int) -> None:
    """Give a pixel that joins the front the largest feature value among its filled neighbours."""
    padded.features[y, x] = 0
    for v in range(y - 1, y + 2):
        for u in range(x - 1, x + 2):
            if padded.filled[v, u]:
                padded.features[y, x] = max(padded.features[y, x], padded.features[v, u])


@kernel
def _choose_targets(
    front: Ints, priorities: Floats, features: Floats, options: Options, chosen: Ints, bands: Floats
) -> int:
    """Put the pixel of highest priority last in `chosen`, and return how many were chosen.

    With `several`, the best pixel of each other band of feature values comes before it (Algorithm 1).
    """
    count = 0
    while count < (len(chosen) if options.several else 1):
        best = -1
        highest = -np.inf
        for i in range(len(front)):
            if priorities[i] > highest:
                free = True
                for k in range(count):
                    free &= abs(features[front[i]] - bands[k]) > 2 * options.max_gap
                if free:
                    best = i
                    highest = priorities[i]
        if best < 0 and count:
            break
        chosen[count] = front[max(best, 0)]
        bands[count] = features[front[max(best, 0)]]
        count += 1
    for k in range(count // 2):
        chosen[k], chosen[count - 1 - k] = chosen[count - 1 - k], chosen[k]
    return count


@kernel
def _fill_patch(
    padded: PaddedImage,
    missing: Flags,
    source: Flags,
    bins: Ints,
    confidence: Floats,
    source_map: Ints,
    y: int,
    x: int,
    radius: int,
    options: Options,
) -> None:
    planes = padded.planes
    stride = missing.shape[1]
    segments = padded.segments
    index = wide(y * stride + x)
    template = new_template(radius, len(planes))
    best = new_matches(max(options.shortlist, options.matches))
    size = read_template(padded, index, radius, 0.0, template)
    found = search(padded, template, size, index, options.reach, options.max_gap, best)
    keep = min(found, options.matches)
    if options.shortlist:
        for k in range(found if options.ssim else 0):
            best.distances[k] = ssim_distance(padded, template, size, wide(best.indices[k]))
        rerank(padded, bins, missing, index, radius, options.threshold, best, found, keep)
    if options.lle and keep > 1:
        weights = lle_weights(padded, template, size, best.indices[:keep])
    else:
        weights = nlm_weights(best.distances[:keep])
    patch_confidence = confidence_at(confidence, y, x, radius)
    from_y, from_x = best.indices[0] // stride, best.indices[0] % stride
    any_segment = segments[y, x] != segments[from_y, from_x]  # the search had to leave the target's segment
    for dy in range(-radius, radius + 1):
        for dx in range(-radius, radius + 1):
            v, u = y + dy, x + dx
            # Skip pixels whose source is unknown or in another segment. The centre is always filled.
            allowed = any_segment or segments[v, u] == segments[from_y + dy, from_x + dx]
            if not (missing[v, u] and source[from_y + dy, from_x + dx] and allowed):
                continue
            for c in range(len(planes)):
                mixed = 0.0
                for k in range(keep):
                    sy, sx = best.indices[k] // stride + dy, best.indices[k] % stride + dx
                    mixed += weights[k] * (planes[c, sy, sx] if source[sy, sx] else planes[c, from_y + dy, from_x + dx])
                planes[c, v, u] = mixed
                bins[c, v, u] = bins[c, from_y + dy, from_x + dx]
            missing[v, u] = False
            padded.filled[v, u] = True
            confidence[v, u] = patch_confidence
            padded.features[v, u] = padded.features[from_y + dy, from_x + dx]
            source_map[v, u] = best.indices[0] + dy * stride + dx
