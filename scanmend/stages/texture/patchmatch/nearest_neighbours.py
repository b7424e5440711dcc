"""The nearest-neighbour field: the best sources of each target patch, by PatchMatch (Barnes et al., 2009 and 2010)."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, single, wide
from scanmend.stages.numerics.simd import load4, reduce_sum
from scanmend.stages.texture.patchmatch.distance import SAMPLES, Metric, half_distance, read_target
from scanmend.stages.texture.patchmatch.level import PAD, PATCH, STRENGTH, Level

PROPAGATED = 6  # matches propagated from each neighbouring patch
SEARCH_RADIUS = 32  # of the random search around the patch itself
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


@inline
def _random_offset(state: int, reach: int, stride: int) -> int:
    """A random step of up to `reach` pixels each way, from 32 bits of `state`."""
    dy, dx = ((state >> 48) & 0xFFFF) * (2 * reach + 1) >> 16, ((state >> 32) & 0xFFFF) * (2 * reach + 1) >> 16
    return (dy - reach) * stride + dx - reach


def improve(nnf: NearestNeighbourField, level: Level, metric: Metric, *, passes: int, tries: int, seed: int) -> None:
    """Recompute the field's distances and look for better matches. The level must have a source patch."""
    _improve(nnf, level.packed[0], level.unknown, level.unknown_counts, level.segments, metric, passes, tries, seed)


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
    targets, cells, grid, matches, distances = (
        nnf.targets,
        nnf.cells,
        nnf.grid.ravel(),
        nnf.matches,
        nnf.distances,
    )
    (count, ranks), size, stride = matches.shape, unknown.size, unknown.shape[1]
    unknown_at, segment_at, centre = unknown_counts.ravel(), segments.ravel(), PATCH // 2 * (stride + 1)
    target, scales, colour = np.empty(SAMPLES, np.float32), np.empty(SAMPLES, np.float32), np.zeros(4, np.float32)
    for c in range(STRENGTH):
        colour[c] = 1 / metric.channel_scales[c] ** 2
    candidates = np.empty(ranks + 4 * PROPAGATED + tries + 1, np.int64)
    tried = np.full(4096, -1, np.int64)  # a small hash table of (visit, source), which stays in the cache
    corners = stride + 1, stride + PATCH - 2, (PATCH - 2) * stride + 1, (PATCH - 2) * (stride + 1)
    fallback = 0  # some source, for a target that finds no other
    while fallback < size - 1 and unknown_at[fallback] > metric.max_unknown:
        fallback += 1

    for visit in range(passes * count):
        sweep = visit // count
        step = 1 - 2 * (sweep & 1)
        i = visit % count if step > 0 else count - 1 - visit % count
        index = wide(targets[i])
        top, left, segment = index // stride, index % stride, segment_at[index + centre]
        half, weight = read_target(plane, unknown, index, metric, target, scales)
        # The distance is the least Σw(d − m)² + stiffness·m² over offsets m, so half a patch bounds it from below.
        stiffness = weight * (1 - metric.mean_removal) / metric.mean_removal
        early, late = load4(colour, 0) * (1 / (half + stiffness)), load4(colour, 0) * (1 / (weight + stiffness))

        waiting = 0
        for rank in range(ranks):
            if sweep:
                tried[matches[i, rank] * 40503 >> 4 & 4095] = visit * size + matches[i, rank]
            else:
                candidates[waiting], matches[i, rank], distances[i, rank] = matches[i, rank], -1, np.inf
                waiting += 1
        for side in range(2 if sweep else 4):
            j = grid[cells[i] + (nnf.grid.shape[1] if side & 1 else 1) * (step if side & 2 else -step)]
            for rank in range(min(ranks, PROPAGATED) if j >= 0 else 0):
                candidates[waiting] = matches[j, rank] + index - targets[j] if matches[j, rank] >= 0 else -1
                waiting += 1
        for refining in range(2):
            for k in range(tries):
                for _ in range(4):  # a few draws to land on a source in the target's own segment
                    state = state * 6364136223846793005 + 1442695040888963407
                    if refining:
                        source = matches[i, min(k >> 2, ranks - 1)] + _random_offset(
                            state, 1 if k & 1 else 1 << (k >> 1 & 3), stride
                        )
                    elif k & 3:
                        source = index + _random_offset(state, 2 * SEARCH_RADIUS >> (k & 3), stride)
                    else:
                        source = ((state >> 33) & 0x7FFFFFFF) * size >> 31
                    usable = 0 <= source < size and unknown_at[source] <= metric.max_unknown
                    if usable and (refining or segment_at[source + centre] == segment):
                        break
                candidates[waiting] = source
                waiting += 1
            if refining and matches[i, 0] < 0:
                candidates[waiting] = fallback
                waiting += 1

            for k in range(waiting):
                source = candidates[k]
                if not 0 <= source < size or unknown_at[source] > metric.max_unknown:
                    continue
                slot = source * 40503 >> 4 & 4095
                if tried[slot] == visit * size + source:
                    continue
                tried[slot] = visit * size + source
                row = wide(np.uint32(source) // np.uint32(stride))
                apart = np.sqrt(single((row - top) ** 2 + (source - row * stride - left) ** 2))
                if unknown_at[source] and apart < MIN_OFFSET:
                    continue
                strange = 0.0
                for corner in corners:
                    strange += 0.25 * (segment_at[source + corner] != segment_at[index + corner])
                factor = (
                    (1 + metric.spatial_penalty * apart)
                    * (1 + metric.segment_penalty * strange)
                    * (1 + unknown_at[source] / PATCH**2)
                )
                squares, sums = half_distance(plane, source, stride, target, scales, 0)
                if reduce_sum(squares - sums * sums * early) * factor >= distances[i, ranks - 1]:
                    continue
                more_squares, more_sums = half_distance(
                    plane, source + PATCH // 2 * stride, stride, target, scales, SAMPLES // 2
                )
                sums += more_sums
                distance = single(max(reduce_sum(squares + more_squares - sums * sums * late), 0) * factor)
                rank = ranks
                while rank > 0 and distances[i, rank - 1] > distance:
                    rank -= 1
                if rank == ranks or (rank > 0 and matches[i, rank - 1] == source):
                    continue
                for worse in range(ranks - 1, rank, -1):
                    distances[i, worse], matches[i, worse] = distances[i, worse - 1], matches[i, worse - 1]
                distances[i, rank], matches[i, rank] = distance, source
            waiting = 0
