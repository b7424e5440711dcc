"""The nearest source patches of each patch that touches the hole, by PatchMatch (Barnes et al., 2009 and 2010).

The distance is a weighted SSD with most of the mean colour difference taken out, so that a patch under other light
still serves. Guessed pixels weigh little against known ones.
"""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, single, unsigned, wide
from scanmend.stages.numerics.lanes import Vector, fold4, load4, load16, splat16, store, total
from scanmend.stages.texture.patchmatch.level import PAD, SIDE, STRENGTH, Level

SAMPLES = SIDE * SIDE * 4
ROW = SIDE * 4
PROPAGATED = 6  # matches taken over from each neighbouring patch
REACH = 32  # of the random search around the patch itself
CLOSEST = 3  # a source with lost pixels of its own must be this far away, or a guess would confirm itself


class Field(NamedTuple):
    """Target patches on a regular grid, and their matches."""

    targets: Ints  # places
    cells: Ints  # where each is in `grid`, as a flat index
    grid: Ints  # the number of the target in each cell, or −1; it has a border of −1
    matches: Ints  # (target, rank): places, nearest first, then −1
    distances: Floats  # (target, rank)
    spacing: int
    phase: int


class Metric(NamedTuple):
    """How patches are compared."""

    lanes: Floats  # the square root of each lane's weight
    guess: float  # the square root of a guessed pixel's weight
    relight: float  # the share of the mean colour difference that is forgiven
    remote: float  # a distance grows by this share for each pixel between the patches
    foreign: float  # by this share if their segments differ at all four corners
    most_lost: int  # pixels of a source that may be guesses; its distance grows by their share


def lay_field(level: Level, spacing: int, phase: int, ranks: int) -> Field:
    """Targets that cover the hole, with no matches yet."""
    touched = level.touched[phase::spacing, phase::spacing]
    rows, columns = np.divmod(np.flatnonzero(touched), touched.shape[1])
    grid = np.full((touched.shape[0] + 2, touched.shape[1] + 2), -1, np.int32)
    cells = ((rows + 1) * grid.shape[1] + columns + 1).astype(np.int32)
    grid.ravel()[cells] = np.arange(len(cells))
    targets = ((rows * spacing + phase) * level.stride + columns * spacing + phase).astype(np.int32)
    matches, distances = np.full((len(cells), ranks), -1, np.int32), np.zeros((len(cells), ranks), np.float32)
    return Field(targets, cells, grid, matches, distances, spacing, phase)


@kernel
def inherit(field: Field, stride: int, old: Field, old_stride: int, factor: int) -> None:
    """Start from the offsets of the nearest targets of an earlier field, which is `factor` times coarser."""
    for i in range(len(field.targets)):
        y, x = field.targets[i] // stride, field.targets[i] % stride
        row = round(((y + SIDE / 2 - PAD) / factor + PAD - SIDE / 2 - old.phase) / old.spacing) + 1
        column = round(((x + SIDE / 2 - PAD) / factor + PAD - SIDE / 2 - old.phase) / old.spacing) + 1
        j = old.grid[min(max(row, 0), old.grid.shape[0] - 1), min(max(column, 0), old.grid.shape[1] - 1)]
        for rank in range(min(field.matches.shape[1], old.matches.shape[1]) if j >= 0 else 0):
            if old.matches[j, rank] >= 0:
                dy = old.matches[j, rank] // old_stride - old.targets[j] // old_stride
                dx = old.matches[j, rank] % old_stride - old.targets[j] % old_stride
                field.matches[i, rank] = max(field.targets[i] + factor * (dy * stride + dx), -1)


@inline
def root_weight(lost: Flags, y: int, x: int, guess: float) -> float:
    inside = PAD <= y < lost.shape[0] - PAD and PAD <= x < lost.shape[1] - PAD
    return single((guess if lost[unsigned(y), unsigned(x)] else 1) if inside else 0)


@inline
def read_target(
    plane: Floats, lost: Flags, place: int, metric: Metric, target: Floats, roots: Floats
) -> tuple[float, float]:
    """Put root weights in `roots`, and the patch times them in `target`. Returns the weight of half, and of all."""
    stride, lanes = lost.shape[1], load4(metric.lanes, 0)
    top, left = place // stride, place % stride
    half = weight = single(0)
    for y in range(SIDE):
        for x in range(SIDE):
            root = root_weight(lost, top + y, left + x, metric.guess)
            weight += root * root
            store(roots, y * ROW + 4 * x, lanes * root)
            store(target, y * ROW + 4 * x, load4(plane, 4 * (place + y * stride + x)) * lanes * root)
        if y == SIDE // 2 - 1:
            half = weight
    return half, weight


@inline
def _half(plane: Floats, first: int, stride: int, target: Floats, roots: Floats, start: int) -> tuple[Vector, Vector]:
    """Over half a patch, each lane's weighted sums of squared and of plain differences."""
    squares, more_squares, sums, more_sums = splat16(0), splat16(0), splat16(0), splat16(0)
    for y in range(SIDE // 2):
        at, k = 4 * (first + y * stride), start + y * ROW
        left = load16(plane, at) * load16(roots, k) - load16(target, k)
        right = load16(plane, at + 16) * load16(roots, k + 16) - load16(target, k + 16)
        squares, more_squares = squares + left * left, more_squares + right * right
        sums, more_sums = sums + left * load16(roots, k), more_sums + right * load16(roots, k + 16)
    return fold4(squares + more_squares), fold4(sums + more_sums)


@inline
def _nudge(state: int, reach: int, stride: int) -> int:
    """A random step of up to `reach` pixels each way, from 32 bits of `state`."""
    dy, dx = ((state >> 48) & 0xFFFF) * (2 * reach + 1) >> 16, ((state >> 32) & 0xFFFF) * (2 * reach + 1) >> 16
    return (dy - reach) * stride + dx - reach


def improve(field: Field, level: Level, metric: Metric, *, passes: int, tries: int, seed: int) -> None:
    """Measure the field's matches anew and look for better ones. The level must have a source patch."""
    _improve(field, level.quads[0], level.lost, level.losses, level.segments, metric, passes, tries, seed)


@kernel
def _improve(
    field: Field,
    plane: Floats,
    lost: Flags,
    losses: Ints,
    segments: Ints,
    metric: Metric,
    passes: int,
    tries: int,
    state: int,
) -> None:
    targets, cells, grid, matches, distances = (
        field.targets,
        field.cells,
        field.grid.ravel(),
        field.matches,
        field.distances,
    )
    (count, ranks), size, stride = matches.shape, lost.size, lost.shape[1]
    loss_at, segment_at, centre = losses.ravel(), segments.ravel(), SIDE // 2 * (stride + 1)
    target, roots, colour = np.empty(SAMPLES, np.float32), np.empty(SAMPLES, np.float32), np.zeros(4, np.float32)
    for lane in range(STRENGTH):
        colour[lane] = 1 / metric.lanes[lane] ** 2
    candidates = np.empty(ranks + 4 * PROPAGATED + tries + 1, np.int64)
    tried = np.full(4096, -1, np.int64)  # a small hash table of (visit, place), which stays in the cache
    corners = stride + 1, stride + SIDE - 2, (SIDE - 2) * stride + 1, (SIDE - 2) * (stride + 1)
    refuge = 0  # some source, for a target that finds no other
    while refuge < size - 1 and loss_at[refuge] > metric.most_lost:
        refuge += 1

    for visit in range(passes * count):
        sweep = visit // count
        step = 1 - 2 * (sweep & 1)
        i = visit % count if step > 0 else count - 1 - visit % count
        place = wide(targets[i])
        top, left, segment = place // stride, place % stride, segment_at[place + centre]
        half, weight = read_target(plane, lost, place, metric, target, roots)
        # The distance is the least Σw(d − m)² + stiffness·m² over offsets m, so half a patch bounds it from below.
        stiffness = weight * (1 - metric.relight) / metric.relight
        early, late = load4(colour, 0) * (1 / (half + stiffness)), load4(colour, 0) * (1 / (weight + stiffness))

        waiting = 0
        for rank in range(ranks):
            if sweep:
                tried[matches[i, rank] * 40503 >> 4 & 4095] = visit * size + matches[i, rank]
            else:
                candidates[waiting], matches[i, rank], distances[i, rank] = matches[i, rank], -1, np.inf
                waiting += 1
        for side in range(2 if sweep else 4):
            j = grid[cells[i] + (field.grid.shape[1] if side & 1 else 1) * (step if side & 2 else -step)]
            for rank in range(min(ranks, PROPAGATED) if j >= 0 else 0):
                candidates[waiting] = matches[j, rank] + place - targets[j] if matches[j, rank] >= 0 else -1
                waiting += 1
        for refining in range(2):
            for k in range(tries):
                for _ in range(4):  # a few draws to land on a source in the target's own segment
                    state = state * 6364136223846793005 + 1442695040888963407
                    if refining:
                        source = matches[i, min(k >> 2, ranks - 1)] + _nudge(
                            state, 1 if k & 1 else 1 << (k >> 1 & 3), stride
                        )
                    elif k & 3:
                        source = place + _nudge(state, 2 * REACH >> (k & 3), stride)
                    else:
                        source = ((state >> 33) & 0x7FFFFFFF) * size >> 31
                    usable = 0 <= source < size and loss_at[source] <= metric.most_lost
                    if usable and (refining or segment_at[source + centre] == segment):
                        break
                candidates[waiting] = source
                waiting += 1
            if refining and matches[i, 0] < 0:
                candidates[waiting] = refuge
                waiting += 1

            for k in range(waiting):
                source = candidates[k]
                if not 0 <= source < size or loss_at[source] > metric.most_lost:
                    continue
                slot = source * 40503 >> 4 & 4095
                if tried[slot] == visit * size + source:
                    continue
                tried[slot] = visit * size + source
                row = wide(np.uint32(source) // np.uint32(stride))
                apart = np.sqrt(single((row - top) ** 2 + (source - row * stride - left) ** 2))
                if loss_at[source] and apart < CLOSEST:
                    continue
                strange = 0.0
                for corner in corners:
                    strange += 0.25 * (segment_at[source + corner] != segment_at[place + corner])
                factor = (1 + metric.remote * apart) * (1 + metric.foreign * strange) * (1 + loss_at[source] / SIDE**2)
                squares, sums = _half(plane, source, stride, target, roots, 0)
                if total(squares - sums * sums * early) * factor >= distances[i, ranks - 1]:
                    continue
                more_squares, more_sums = _half(plane, source + SIDE // 2 * stride, stride, target, roots, SAMPLES // 2)
                sums += more_sums
                distance = single(max(total(squares + more_squares - sums * sums * late), 0) * factor)
                rank = ranks
                while rank > 0 and distances[i, rank - 1] > distance:
                    rank -= 1
                if rank == ranks or (rank > 0 and matches[i, rank - 1] == source):
                    continue
                for worse in range(ranks - 1, rank, -1):
                    distances[i, worse], matches[i, worse] = distances[i, worse - 1], matches[i, worse - 1]
                distances[i, rank], matches[i, rank] = distance, source
            waiting = 0
