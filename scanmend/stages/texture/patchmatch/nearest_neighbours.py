"""The nearest-neighbour field: the best sources of each target patch, by PatchMatch (Barnes et al., 2009 and 2010)."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, single, wide
from scanmend.stages.numerics.simd import reduce_sum
from scanmend.stages.texture.patchmatch.distance import (
    SAMPLES,
    Metric,
    full_distance,
    half_distance,
    mean_weights,
    read_target,
    segment_mismatch,
)
from scanmend.stages.texture.patchmatch.level import DONOR, PAD, PATCH, STRENGTH, Level

PROPAGATED = 6  # matches propagated from each neighbouring patch
SEARCH_RADIUS = 32  # of the random search around the patch itself
TRIED_SLOTS = 4096  # of the hash table of candidates already tried; small enough to stay in the cache
MIN_OFFSET = 3  # a source with unknown pixels must be this far from its target, or an estimate would match itself


class NearestNeighbourField(NamedTuple):
    """Target patches on a regular grid, and their matches."""

    targets: Ints  # flat indices
    cells: Ints  # where each is in `grid`, as a flat index
    grid: Ints  # the number of the target in each cell, or −1; it has a border of −1
    matches: Ints  # (target, rank): flat indices, nearest first, then −1
    distances: Floats  # (target, rank)
    spacing: int  # of the grid, in pixels
    phase: int  # the grid's offset, in pixels


def new_field(level: Level, spacing: int, phase: int, ranks: int) -> NearestNeighbourField:
    """Targets that cover the hole, with no matches yet."""
    overlaps = level.target_patches[phase::spacing, phase::spacing]
    rows, columns = np.divmod(np.flatnonzero(overlaps), overlaps.shape[1])
    grid = np.full((overlaps.shape[0] + 2, overlaps.shape[1] + 2), -1, np.int32)
    cells = ((rows + 1) * grid.shape[1] + columns + 1).astype(np.int32)
    grid.ravel()[cells] = np.arange(len(cells))
    targets = ((rows * spacing + phase) * level.stride + columns * spacing + phase).astype(np.int32)
    matches, distances = np.full((len(cells), ranks), -1, np.int32), np.zeros((len(cells), ranks), np.float32)
    return NearestNeighbourField(targets, cells, grid, matches, distances, spacing, phase)


@kernel
def inherit(nnf: NearestNeighbourField, stride: int, old: NearestNeighbourField, old_stride: int, factor: int) -> None:
    """Start from the offsets of the nearest targets of an earlier field, which is `factor` times coarser."""
    for i in range(len(nnf.targets)):
        y, x = nnf.targets[i] // stride, nnf.targets[i] % stride
        row = round(((y + PATCH / 2 - PAD) / factor + PAD - PATCH / 2 - old.phase) / old.spacing) + 1
        column = round(((x + PATCH / 2 - PAD) / factor + PAD - PATCH / 2 - old.phase) / old.spacing) + 1
        j = old.grid[min(max(row, 0), old.grid.shape[0] - 1), min(max(column, 0), old.grid.shape[1] - 1)]
        for rank in range(min(nnf.matches.shape[1], old.matches.shape[1]) if j >= 0 else 0):
            if old.matches[j, rank] >= 0:
                dy = old.matches[j, rank] // old_stride - old.targets[j] // old_stride
                dx = old.matches[j, rank] % old_stride - old.targets[j] % old_stride
                nnf.matches[i, rank] = max(nnf.targets[i] + factor * (dy * stride + dx), -1)


def improve(nnf: NearestNeighbourField, level: Level, metric: Metric, *, passes: int, tries: int, seed: int) -> None:
    """Recompute the field's distances and look for better matches. The level must have a source patch."""
    unknown_counts, segments = level.unknown_counts.ravel(), level.segments.ravel()
    _improve(nnf, level.packed[0], level.unknown, unknown_counts, segments, metric, passes, tries, seed)


@kernel
def _improve(
    nnf: NearestNeighbourField,
    plane: Floats,
    unknown: Flags,
    unknown_counts: Ints,
    segments: Ints,
    metric: Metric,
    passes: int,
    tries: int,
    state: int,
) -> None:
    matches, distances, max_unknown = nnf.matches, nnf.distances, metric.max_unknown
    (count, ranks), size, stride = matches.shape, unknown.size, unknown.shape[1]
    target, scales, colour = np.empty(SAMPLES, np.float32), np.empty(SAMPLES, np.float32), np.zeros(4, np.float32)
    for c in range(STRENGTH):
        colour[c] = 1 / metric.channel_scales[c] ** 2
    candidates, tried = np.empty(ranks + 4 * PROPAGATED + tries + 1, np.int64), np.full(TRIED_SLOTS, -1, np.int64)
    fallback = _first_source(unknown_counts, max_unknown)
    for visit in range(passes * count):
        sweep = visit // count
        i = count - 1 - visit % count if sweep & 1 else visit % count
        index = wide(nnf.targets[i])
        top, left = index // stride, index % stride
        half, weight = read_target(plane, unknown, index, metric, target, scales)
        half_mean, full_mean = mean_weights(colour, half, weight, metric.mean_removal)
        queued = _queue_own_matches(matches, distances, i, sweep, candidates, tried, visit * size)
        queued = _propagate(nnf.targets, nnf.grid, nnf.cells[i], matches, index, sweep, candidates, queued)
        above, before = _shifted_best(nnf, i, -nnf.grid.shape[1]), _shifted_best(nnf, i, -1)
        below, after = _shifted_best(nnf, i, nnf.grid.shape[1]), _shifted_best(nnf, i, 1)
        for refining in range(2):  # search around the target first, and then around its best matches
            for k in range(tries):
                best = matches[i, min(k >> 2, ranks - 1)]
                state, source = _draw(state, k, refining, index, best, stride, unknown_counts, segments, max_unknown)
                candidates[queued + k] = source
            candidates[queued + tries] = fallback if refining and matches[i, 0] < 0 else -1
            for k in range(queued + tries + 1):
                source = candidates[k]
                if not 0 <= source < size or unknown_counts[source] > max_unknown or _seen(tried, visit * size, source):
                    continue
                offset = _offset_length(top, left, source, stride)
                if unknown_counts[source] and offset < MIN_OFFSET:
                    continue
                mismatch = segment_mismatch(segments, index, source, stride)
                if segments[source + stride + 1] == DONOR:
                    offset, mismatch = single(SEARCH_RADIUS), 0.0
                factor = (1 + metric.spatial_penalty * offset) * (1 + metric.segment_penalty * mismatch)
                agreeing = (source == above) + (source == before) + (source == below) + (source == after)
                factor *= (1 + unknown_counts[source] / PATCH**2) * (1 - metric.coherence * agreeing / 4)
                squares, sums = half_distance(plane, source, stride, target, scales, 0)
                if reduce_sum(squares - sums * sums * half_mean) * factor < distances[i, ranks - 1]:
                    distance = full_distance(plane, source, stride, target, scales, (squares, sums), full_mean)
                    _insert_match(matches, distances, i, source, single(distance * factor))
            queued = 0


# These helpers avoid `break` and early returns: with several exits, Numba counts references on every call.


@inline
def _first_source(unknown_counts: Ints, max_unknown: int) -> int:
    """Any valid source, for a target that finds no other."""
    source = 0
    while source < len(unknown_counts) - 1 and unknown_counts[source] > max_unknown:
        source += 1
    return source


@inline
def _seen(tried: Ints, visit_key: int, source: int) -> bool:
    """Mark a source as tried in this visit to a target, and tell whether it already was."""
    slot = source * 40503 >> 4 & (TRIED_SLOTS - 1)
    before, tried[slot] = tried[slot], visit_key + source
    return bool(before == visit_key + source)


@inline
def _queue_own_matches(
    matches: Ints, distances: Floats, i: int, sweep: int, candidates: Ints, tried: Ints, visit_key: int
) -> int:
    """In the first sweep, queue target i's matches to be measured again; later, skip them. Returns the queue's size."""
    for rank in range(matches.shape[1]):
        if sweep:
            _seen(tried, visit_key, wide(matches[i, rank]))
        else:
            candidates[rank], matches[i, rank], distances[i, rank] = matches[i, rank], -1, np.inf
    return 0 if sweep else int(matches.shape[1])


@inline
def _propagate(
    targets: Ints, grid: Ints, cell: int, matches: Ints, index: int, sweep: int, candidates: Ints, queued: int
) -> int:
    """Queue the shifted matches of the two neighbours just visited, or of all four in the first sweep."""
    step = 1 - 2 * (sweep & 1)
    for side in range(2 if sweep else 4):
        j = grid.flat[cell + (grid.shape[1] if side & 1 else 1) * (step if side & 2 else -step)]
        for rank in range(min(matches.shape[1], PROPAGATED) if j >= 0 else 0):
            candidates[queued] = matches[j, rank] + index - targets[j] if matches[j, rank] >= 0 else -1
            queued += 1
    return queued


@inline
def _shifted_best(nnf: NearestNeighbourField, i: int, step: int) -> int:
    """The source that continues the best match of the target `step` cells from target i."""
    j = nnf.grid.flat[nnf.cells[i] + step]
    return wide(nnf.matches[j, 0] + nnf.targets[i] - nnf.targets[j] if j >= 0 else -1)


@inline
def _draw(
    state: int,
    k: int,
    refining: int,
    target: int,
    match: int,
    stride: int,
    unknown_counts: Ints,
    segments: Ints,
    max_unknown: int,
) -> tuple[int, int]:
    """The generator's new state, and random candidate k: near `match` if `refining`, else near `target` or anywhere."""
    size, centre = len(unknown_counts), PATCH // 2 * (stride + 1)
    source, draws_left = 0, 4  # a few draws to land on a valid source in the target's own segment
    while draws_left:
        state = state * 6364136223846793005 + 1442695040888963407
        if refining:
            source = match + _random_offset(state, 1 if k & 1 else 1 << (k >> 1 & 3), stride)
        elif k & 3:
            source = target + _random_offset(state, 2 * SEARCH_RADIUS >> (k & 3), stride)
        else:
            source = ((state >> 33) & 0x7FFFFFFF) * size >> 31
        valid = 0 <= source < size and unknown_counts[source] <= max_unknown
        segment = segments[source + centre] if valid else 0
        accepted = valid and (refining > 0 or segment == segments[target + centre] or segment == DONOR)
        draws_left = 0 if accepted else draws_left - 1
    return state, source


@inline
def _random_offset(state: int, reach: int, stride: int) -> int:
    """A random step of up to `reach` pixels each way, from 32 bits of `state`."""
    dy, dx = ((state >> 48) & 0xFFFF) * (2 * reach + 1) >> 16, ((state >> 32) & 0xFFFF) * (2 * reach + 1) >> 16
    return (dy - reach) * stride + dx - reach


@inline
def _offset_length(y: int, x: int, source: int, stride: int) -> float:
    """How many pixels a source is from (y, x)."""
    row = wide(np.uint32(source) // np.uint32(stride))
    return single(np.sqrt(single((row - y) ** 2 + (source - row * stride - x) ** 2)))


@inline
def _insert_match(matches: Ints, distances: Floats, i: int, source: int, distance: float) -> None:
    """Insert a source into target i's sorted matches, unless it is no better than the worst or is there already."""
    rank = ranks = matches.shape[1]
    while rank > 0 and distances[i, rank - 1] > distance:
        rank -= 1
    duplicate = (rank > 0) & (matches[i, rank - 1] == source)
    for slot in range(ranks if duplicate else rank, ranks):
        distances[i, slot], distance = distance, distances[i, slot]
        matches[i, slot], source = source, wide(matches[i, slot])
