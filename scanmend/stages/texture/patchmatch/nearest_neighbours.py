"""This module finds the best sources of each target patch by PatchMatch (Barnes et al., 2009 and 2010)."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, single, unsigned, wide
from scanmend.stages.numerics.simd import load4, reduce_sum, store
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
NO_MATCH = 0x7F800000 << 32  # an infinite distance, and the source −1
MIN_OFFSET = 3  # a source with unknown pixels must be this far from its target, or an estimate would match itself


class NearestNeighbourField(NamedTuple):
    """The field holds target patches on a regular grid, and the best matches of each."""

    targets: Ints  # flat indices
    grid_indices: Ints  # where each is in `grid`, as a flat index
    grid: Ints  # the number of the target at each grid point, or −1; it has a border of −1
    matches: Ints  # (target, rank): flat indices, nearest first, then −1
    distances: Floats  # (target, rank)
    spacing: int  # of the grid, in pixels
    phase: int  # the grid's offset, in pixels


def new_field(level: Level, spacing: int, phase: int, ranks: int) -> NearestNeighbourField:
    """Return a field whose targets cover the hole, with no matches yet."""
    overlaps = level.target_patches[phase::spacing, phase::spacing]
    rows, columns = np.divmod(np.flatnonzero(overlaps), overlaps.shape[1])
    grid = np.full((overlaps.shape[0] + 2, overlaps.shape[1] + 2), -1, np.int32)
    grid_indices = ((rows + 1) * grid.shape[1] + columns + 1).astype(np.int32)
    grid.ravel()[grid_indices] = np.arange(len(grid_indices))
    targets = ((rows * spacing + phase) * level.stride + columns * spacing + phase).astype(np.int32)
    matches = np.full((len(grid_indices), ranks), -1, np.int32)
    distances = np.zeros((len(grid_indices), ranks), np.float32)
    return NearestNeighbourField(targets, grid_indices, grid, matches, distances, spacing, phase)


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
    unknown_counts = level.unknown_counts.ravel()
    segments = level.segments.ravel()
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
    """Run the passes. Candidates are handled in batches with few branches, which the processor could not predict."""
    matches = nnf.matches
    distances = nnf.distances
    max_unknown = metric.max_unknown
    (count, ranks) = matches.shape
    size = unknown.size
    stride = unknown.shape[1]
    target = np.empty(SAMPLES, np.float32)
    scales = np.empty(SAMPLES, np.float32)
    colour = np.zeros(4, np.float32)
    for c in range(STRENGTH):
        colour[c] = 1 / metric.channel_scales[c] ** 2
    most = ranks + 4 * PROPAGATED + tries + 1
    best = np.empty(ranks, np.int64)
    candidates = np.empty(most, np.int64)
    tried = np.full(TRIED_SLOTS, -1, np.int64)
    factors = np.empty(most, np.float32)
    halves = np.empty((most, 2, 4), np.float32)
    fallback = _first_source(unknown_counts, max_unknown)
    for visit in range(passes * count):
        sweep = visit // count
        i = count - 1 - visit % count if sweep & 1 else visit % count
        index = wide(nnf.targets[i])
        top, left = index // stride, index % stride
        half, weight = read_target(plane, unknown, index, metric, target, scales)
        half_mean, full_mean = mean_weights(colour, half, weight, metric.mean_removal)
        above = _shifted_best(nnf, i, -nnf.grid.shape[1])
        before = _shifted_best(nnf, i, -1)
        below = _shifted_best(nnf, i, nnf.grid.shape[1])
        after = _shifted_best(nnf, i, 1)
        queued = _queue_own_matches(matches, distances, i, sweep, best, candidates, tried, visit * size)
        for batch in range(3):  # its own matches, then its neighbours' and others around it, then those near the best
            if batch == 1:
                queued = _propagate(nnf.targets, nnf.grid, nnf.grid_indices[i], matches, index, sweep, candidates)
            for k in range(tries if batch else 0):
                near = _source_of(best[min(k >> 2, ranks - 1)])
                state, source = _draw(state, k, batch - 1, index, near, stride, unknown_counts, segments, max_unknown)
                candidates[unsigned(queued)] = source
                queued = queued + 1
            candidates[queued] = fallback if batch == 2 and best[0] == NO_MATCH else -1
            queued = _keep_new_sources(candidates, queued + 1, unknown_counts, max_unknown, tried, visit * size)
            kept = 0
            worst = _distance_of(best[-1])
            for k in range(queued):
                source = candidates[k]
                offset = _offset_length(top, left, source, stride)
                unknown_count = unknown_counts[unsigned(source)]
                allowed = (unknown_count == 0) | (offset >= MIN_OFFSET)
                offset = single(SEARCH_RADIUS) if segments[unsigned(source + stride + 1)] == DONOR else offset
                agreeing = single((source == above) + (source == before) + (source == below) + (source == after))
                factor = (1 + metric.spatial_penalty * offset) * (1 - metric.coherence * agreeing / 4)
                factor = single(factor * (1 + unknown_count / PATCH**2))
                squares, sums = half_distance(plane, source, stride, target, scales, 0)
                candidates[unsigned(kept)] = source
                factors[unsigned(kept)] = factor
                store(halves, 8 * kept, squares)
                store(halves, 8 * kept + 4, sums)
                kept += allowed & (reduce_sum(squares - sums * sums * half_mean) * factor < worst)
            for k in range(kept):
                source = candidates[k]
                upper = (load4(halves, 8 * k), load4(halves, 8 * k + 4))
                factor = factors[k] * (1 + metric.segment_penalty * segment_mismatch(segments, index, source, stride))
                distance = full_distance(plane, source, stride, target, scales, upper, full_mean)
                _insert_match(best, _match(single(distance * factor), source))
            queued = 0
        for rank in range(ranks):
            matches[i, rank], distances[i, rank] = _source_of(best[rank]), _distance_of(best[rank])


# These helpers avoid `break` and early returns: with several exits, Numba counts references on every call.


@inline
def _first_source(unknown_counts: Ints, max_unknown: int) -> int:
    """Return the first valid source, for a target that finds no other."""
    source = 0
    while source < len(unknown_counts) - 1 and unknown_counts[source] > max_unknown:
        source += 1
    return source


@inline
def _match(distance: float, source: int) -> int:
    """Pack a distance and a source into one integer, which sorts by distance."""
    return wide(np.float32(abs(distance)).view(np.int32)) << 32 | source + 1


@inline
def _source_of(match: int) -> int:
    return (match & 0xFFFFFFFF) - 1


@inline
def _distance_of(match: int) -> float:
    return single(np.int32(match >> 32).view(np.float32))


@inline
def _seen(tried: Ints, visit_key: int, source: int) -> bool:
    """Mark a source as tried in this visit to a target, and tell whether it already was."""
    slot = unsigned(source * 40503 >> 4 & (TRIED_SLOTS - 1))
    before = tried[slot]
    tried[slot] = visit_key + source
    return bool(before == visit_key + source)


@inline
def _keep_new_sources(
    candidates: Ints, queued: int, unknown_counts: Ints, max_unknown: int, tried: Ints, visit_key: int
) -> int:
    """Move the valid candidates that were not yet tried to the front, and count them."""
    kept = 0
    for k in range(queued):
        source = min(max(candidates[k], 0), len(unknown_counts) - 1)  # both ends lie in the padding
        candidates[unsigned(kept)] = source
        kept += (unknown_counts[unsigned(source)] <= max_unknown) & (not _seen(tried, visit_key, source))
    return kept


@inline
def _queue_own_matches(
    matches: Ints, distances: Floats, i: int, sweep: int, best: Ints, candidates: Ints, tried: Ints, visit_key: int
) -> int:
    """Queue target i's matches to be measured in the first sweep, or keep them later. Return the queue's size."""
    for rank in range(matches.shape[1]):
        candidates[rank], best[rank] = matches[i, rank], NO_MATCH
        if sweep:
            best[rank] = _match(distances[i, rank], candidates[rank])
            _seen(tried, visit_key, candidates[rank])
    return 0 if sweep else int(matches.shape[1])


@inline
def _propagate(
    targets: Ints, grid: Ints, grid_index: int, matches: Ints, index: int, sweep: int, candidates: Ints
) -> int:
    """Queue the shifted matches of the two neighbours just visited, or of all four in the first sweep."""
    step = 1 - 2 * (sweep & 1)
    queued = 0
    for side in range(2 if sweep else 4):
        j = grid.flat[grid_index + (grid.shape[1] if side & 1 else 1) * (step if side & 2 else -step)]
        for rank in range(min(matches.shape[1], PROPAGATED) if j >= 0 else 0):
            match = matches[unsigned(j), rank]
            candidates[unsigned(queued)] = match + index - targets[unsigned(j)] if match >= 0 else -1
            queued += 1
    return queued


@inline
def _shifted_best(nnf: NearestNeighbourField, i: int, step: int) -> int:
    """Return the source that continues the best match of the target that is `step` grid points from target i."""
    j = nnf.grid.flat[nnf.grid_indices[i] + step]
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
    """Return the generator's new state and random candidate k.

    The candidate lies near `match` if `refining`, and otherwise near `target` or anywhere.
    """
    size = len(unknown_counts)
    centre = PATCH // 2 * (stride + 1)
    source = 0
    draws_left = 4  # a few draws to land on a valid source in the target's own segment
    while draws_left:
        state = state * 6364136223846793005 + 1442695040888963407
        if refining:
            source = match + _random_offset(state, 1 if k & 1 else 1 << (k >> 1 & 3), stride)
        elif k & 3:
            source = target + _random_offset(state, 2 * SEARCH_RADIUS >> (k & 3), stride)
        else:
            source = ((state >> 33) & 0x7FFFFFFF) * size >> 31
        valid = unknown_counts[unsigned(min(max(source, 0), size - 1))] <= max_unknown
        segment = segments[unsigned(source * valid + centre)]
        accepted = valid & ((refining > 0) | (segment == segments[unsigned(target + centre)]) | (segment == DONOR))
        draws_left = 0 if accepted else draws_left - 1
    return state, source


@inline
def _random_offset(state: int, reach: int, stride: int) -> int:
    """Return a random step of up to `reach` pixels each way, from 32 bits of `state`."""
    dy, dx = ((state >> 48) & 0xFFFF) * (2 * reach + 1) >> 16, ((state >> 32) & 0xFFFF) * (2 * reach + 1) >> 16
    return (dy - reach) * stride + dx - reach


@inline
def _offset_length(y: int, x: int, source: int, stride: int) -> float:
    """Return the distance in pixels from (y, x) to a source."""
    row = wide(np.uint32(source) // np.uint32(stride))
    return single(np.sqrt(single((row - y) ** 2 + (source - row * stride - x) ** 2)))


@inline
def _insert_match(best: Ints, match: int) -> None:
    """Insert a match into the sorted list, unless it is no better than the worst or is there already."""
    for rank in range(len(best)):
        other = best[rank]
        best[rank] = min(other, match)
        match = NO_MATCH if other == match else max(other, match)
