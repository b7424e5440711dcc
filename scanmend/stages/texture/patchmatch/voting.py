"""In patch voting, each patch is predicted from its matches, and overlapping predictions are averaged."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import kernel, single, unsigned, wide
from scanmend.stages.numerics.simd import load4, load16, reduce_sum, reduce_sum4, splat4, splat16, store
from scanmend.stages.texture.patchmatch.distance import ROW, SAMPLES, Metric, pixel_scale, read_target
from scanmend.stages.texture.patchmatch.level import PATCH, STRENGTH, Level
from scanmend.stages.texture.patchmatch.nearest_neighbours import NearestNeighbourField

_GAUSSIAN = np.exp(-0.5 * ((np.arange(PATCH) - (PATCH - 1) / 2) / 3.3) ** 2)
TAPER = np.outer(_GAUSSIAN, _GAUSSIAN).astype(np.float32)  # a patch's vote counts most at its centre


class WeightedMatches(NamedTuple):
    """This gives, for each target patch, the linear combination of source patches that predicts it."""

    targets: Ints
    matches: Ints  # (target, rank)
    coefficients: Floats  # (target, rank); they sum to 1
    confidence: Floats  # (target,)


def best_match_only(nnf: NearestNeighbourField, level: Level, metric: Metric) -> WeightedMatches:
    """Predict each target from its first match alone, if that is a valid source. Needs no distances."""
    first = nnf.matches[:, 0]
    usable = (first >= 0) & (level.unknown_counts.ravel().take(first, mode="clip") <= metric.max_unknown)
    ones = np.ones(np.count_nonzero(usable), np.float32)
    return WeightedMatches(nnf.targets[usable], first[usable][:, None], ones[:, None], ones)


def lle_weights(nnf: NearestNeighbourField, level: Level, metric: Metric, ridge: float) -> WeightedMatches:
    """Weight each target's matches so that they best reconstruct it, by locally linear embedding with a ridge."""
    coefficients, confidence = _lle_weights(nnf, level.packed[0], level.unknown, metric, float(ridge))
    return WeightedMatches(nnf.targets, nnf.matches, coefficients, confidence)


def vote(weighted: WeightedMatches, level: Level, metric: Metric) -> Floats:
    """Return the mean prediction (group, pixel, 4) in the hole and then its boundary.

    Uncovered pixels are unchanged.
    """
    indices = np.concatenate([level.hole_indices, level.boundary])
    slots = level.slots
    result = np.empty((len(level.packed), len(indices), 4), np.float32)
    for number, plane in enumerate(level.packed):
        removal = np.full(4, metric.mean_removal, np.float32)
        removal[STRENGTH] *= number > 0
        _vote(weighted, plane, level.unknown, metric.unknown_scale, removal, TAPER, indices, slots, result[number])
    return result


def best_sources(nnf: NearestNeighbourField, confidence: Floats, level: Level) -> Ints:
    """Return each hole pixel's source according to the most confident patch that covers it, or −1."""
    return _best_sources(nnf, confidence, level.unknown, level.hole_indices, TAPER)


@kernel
def _lle_weights(
    nnf: NearestNeighbourField, plane: Floats, unknown: Flags, metric: Metric, ridge: float
) -> tuple[Floats, Floats]:
    (count, ranks) = nnf.matches.shape
    stride = unknown.shape[1]
    matches = nnf.matches
    distances = nnf.distances
    coefficients = np.zeros((count, ranks), np.float32)
    confidence = np.zeros(count, np.float32)
    target = np.empty(SAMPLES, np.float32)
    scales = np.empty(SAMPLES, np.float32)
    colour = np.zeros(4, np.float32)
    for c in range(STRENGTH):
        colour[c] = 1 / metric.channel_scales[c]
    differences = np.empty((ranks, SAMPLES), np.float32)
    means = np.empty((ranks, 4), np.float32)
    factor = np.empty((ranks, ranks), np.float64)
    solution = np.empty(ranks, np.float64)
    for i in range(count):
        _, weight = read_target(plane, unknown, wide(nnf.targets[i]), metric, target, scales)
        epsilon = 1e-7 * weight
        found = 0
        while found < ranks and matches[i, found] >= 0:
            found += 1
        for k in range(found):  # one row of the Gram matrix's Cholesky factor at a time
            sums = splat16(0)
            for at in range(0, SAMPLES, 16):
                source = load16(plane, 4 * (matches[i, k] + at // ROW * stride) + at % ROW)
                difference = source * load16(scales, at) - load16(target, at)
                store(differences, k * SAMPLES + at, difference)
                sums += difference * load16(scales, at)
            store(means, 4 * k, reduce_sum4(sums) * load4(colour, 0) * np.sqrt(metric.mean_removal / weight))
            for j in range(k + 1):
                a, b = splat16(0), splat16(0)
                for at in range(0, SAMPLES, 32):
                    a += load16(differences, k * SAMPLES + at) * load16(differences, j * SAMPLES + at)
                    b += load16(differences, k * SAMPLES + at + 16) * load16(differences, j * SAMPLES + at + 16)
                entry = np.float64(reduce_sum(reduce_sum4(a + b) - load4(means, 4 * k) * load4(means, 4 * j)))
                for m in range(j):
                    entry -= factor[k, m] * factor[j, m]
                if j < k:
                    factor[k, j] = entry * factor[j, j]
                else:  # the diagonal is kept as its reciprocal
                    best = distances[i, 0] + epsilon
                    this = distances[i, k] + epsilon
                    factor[k, k] = 1 / np.sqrt(max(entry, 0.0) + ridge * this * np.sqrt(this / best))
            solution[k] = 1
            for m in range(k):
                solution[k] -= factor[k, m] * solution[m]
            solution[k] *= factor[k, k]
        precision = 0.0  # back substitution; the solution's sum is the inverse of the residual
        for k in range(found - 1, -1, -1):
            for m in range(k + 1, found):
                solution[k] -= factor[m, k] * solution[m]
            solution[k] *= factor[k, k]
            precision += solution[k]
        if 0 < precision < np.inf:
            for k in range(found):
                coefficients[i, k] = solution[k] / precision
            confidence[i] = 1e-4 / (1 / (precision * weight) + 1e-6)
    return coefficients, confidence


@kernel
def _vote(
    weighted: WeightedMatches,
    plane: Floats,
    unknown: Flags,
    unknown_scale: float,
    mean_removal: Floats,
    taper: Floats,
    indices: Ints,
    slots: Ints,
    out: Floats,
) -> None:
    targets, matches, coefficients, confidence = weighted
    stride = unknown.shape[1]
    patch = np.empty(SAMPLES, np.float32)
    sums = np.zeros((len(indices) + 1, 4), np.float32)
    weights = np.zeros(len(indices) + 1, np.float32)
    for i in range(len(targets)):
        index = wide(targets[i])
        for y in range(PATCH):
            first, second = splat16(0), splat16(0)
            for k in range(matches.shape[1]):
                if matches[i, k] >= 0:
                    first += load16(plane, 4 * (matches[i, k] + y * stride)) * coefficients[i, k]
                    second += load16(plane, 4 * (matches[i, k] + y * stride) + 16) * coefficients[i, k]
            store(patch, y * ROW, first)
            store(patch, y * ROW + 16, second)
        top = index // stride
        left = index % stride
        shift = splat4(0)
        weight_sum = single(0)
        for y in range(PATCH):
            for x in range(PATCH):
                weight = pixel_scale(unknown, top + y, left + x, unknown_scale) ** 2
                shift += (load4(plane, 4 * (index + y * stride + x)) - load4(patch, y * ROW + 4 * x)) * weight
                weight_sum += weight
        shift = shift * load4(mean_removal, 0) / weight_sum
        for y in range(PATCH):
            for x in range(PATCH):
                slot = np.uint32(slots[np.uint32(index + y * stride + x)])
                if slot < len(indices):
                    weight = confidence[i] * taper[y, x]
                    weights[slot] += weight
                    store(sums, 4 * slot, load4(sums, 4 * slot) + (load4(patch, y * ROW + 4 * x) + shift) * weight)
    for k in range(len(indices)):
        store(out, 4 * k, load4(sums, 4 * k) / weights[k] if weights[k] > 0 else load4(plane, 4 * indices[k]))


@kernel
def _best_sources(nnf: NearestNeighbourField, confidence: Floats, unknown: Flags, indices: Ints, taper: Floats) -> Ints:
    stride = unknown.shape[1]
    unknown_at = unknown.ravel()
    spacing = nnf.spacing
    matches = nnf.matches
    sources = np.full(len(indices), -1, np.int32)
    grid_lines = np.empty(max(unknown.shape), np.int64)
    for place in range(len(grid_lines)):  # the last row or column of the grid that begins at or before each
        grid_lines[place] = (place - nnf.phase) // spacing + 1
    for k in range(len(indices)):
        v, u = divmod(np.uint32(indices[k]), np.uint32(stride))
        best = single(0)
        source = -1
        rank = 0
        while source < 0 and rank < matches.shape[1]:
            for row in range(grid_lines[v - PATCH] + 1, grid_lines[v] + 1):
                for column in range(grid_lines[u - PATCH] + 1, grid_lines[u] + 1):
                    i = unsigned(nnf.grid[unsigned(row), unsigned(column)])
                    y, x = v - (row - 1) * spacing - nnf.phase, u - (column - 1) * spacing - nnf.phase
                    own = matches[i, rank] + y * stride + x
                    usable = (matches[i, rank] >= 0) & (not unknown_at[unsigned(max(own, 0))])
                    score = confidence[i] * taper[unsigned(y), unsigned(x)] * single(usable)
                    source = own if score > best else source
                    best = max(best, score)
            rank += 1
        sources[k] = source
    return sources
