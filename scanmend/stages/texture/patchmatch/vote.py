"""From matches to pixels: each patch is predicted from its matches, and overlapping predictions are averaged."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import kernel, single, wide
from scanmend.stages.numerics.lanes import fold4, load4, load16, splat4, splat16, store, total
from scanmend.stages.texture.patchmatch.field import ROW, SAMPLES, Field, Metric, read_target, root_weight
from scanmend.stages.texture.patchmatch.level import SIDE, STRENGTH, Level

_BELL = np.exp(-0.5 * ((np.arange(SIDE) - (SIDE - 1) / 2) / 3.3) ** 2)
TAPER = np.outer(_BELL, _BELL).astype(np.float32)  # a patch says most about its middle


class Ballot(NamedTuple):
    """What each target patch says."""

    targets: Ints
    matches: Ints  # (target, rank)
    shares: Floats  # (target, rank); they sum to 1
    confidence: Floats  # (target,)


def nearest(field: Field, level: Level, metric: Metric) -> Ballot:
    """Each target's first match alone, where it is a source. It needs no distances."""
    first = field.matches[:, 0]
    usable = (first >= 0) & (level.losses.ravel().take(first, mode="clip") <= metric.most_lost)
    ones = np.ones(np.count_nonzero(usable), np.float32)
    return Ballot(field.targets[usable], first[usable][:, None], ones[:, None], ones)


def regressed(field: Field, level: Level, metric: Metric, ridge: float) -> Ballot:
    """The mix of each target's matches that best explains it: locally linear embedding with a ridge."""
    return Ballot(field.targets, field.matches, *_regress(field, level.quads[0], level.lost, metric, float(ridge)))


def tally(ballot: Ballot, quads: Floats, level: Level, metric: Metric, places: Ints, relight: float) -> Floats:
    """The (quad, place, 4) vote on `quads`. A place that no patch covers keeps its value."""
    slots = np.full(level.hole.size, len(places), np.int32)
    slots[places] = np.arange(len(places), dtype=np.int32)
    result = np.empty((len(quads), len(places), 4), np.float32)
    for number, plane in enumerate(quads):
        lit = np.full(4, relight, np.float32)
        lit[STRENGTH] *= number > 0
        _tally(ballot, plane, level.lost, metric.guess, lit, TAPER, places, slots, result[number])
    return result


def best_sources(ballot: Ballot, level: Level) -> Ints:
    """For each pixel of the hole, the known pixel that the most confident patch over it maps it to, or −1."""
    return _best_sources(ballot, level.lost, TAPER)[level.places]


@kernel
def _regress(field: Field, plane: Floats, lost: Flags, metric: Metric, ridge: float) -> tuple[Floats, Floats]:
    (count, ranks), stride, matches, distances = field.matches.shape, lost.shape[1], field.matches, field.distances
    shares, confidence = np.zeros((count, ranks), np.float32), np.zeros(count, np.float32)
    target, roots, colour = np.empty(SAMPLES, np.float32), np.empty(SAMPLES, np.float32), np.zeros(4, np.float32)
    for lane in range(STRENGTH):
        colour[lane] = 1 / metric.lanes[lane]
    differences, means = np.empty((ranks, SAMPLES), np.float32), np.empty((ranks, 4), np.float32)
    factor, solution = np.empty((ranks, ranks), np.float64), np.empty(ranks, np.float64)
    for i in range(count):
        _, weight = read_target(plane, lost, wide(field.targets[i]), metric, target, roots)
        tiny, found = 1e-7 * weight, 0
        while found < ranks and matches[i, found] >= 0:
            found += 1
        for k in range(found):  # one row of the Gram matrix's Cholesky factor at a time
            sums = splat16(0)
            for at in range(0, SAMPLES, 16):
                source = load16(plane, 4 * (matches[i, k] + at // ROW * stride) + at % ROW)
                difference = source * load16(roots, at) - load16(target, at)
                store(differences, k * SAMPLES + at, difference)
                sums += difference * load16(roots, at)
            store(means, 4 * k, fold4(sums) * load4(colour, 0) * np.sqrt(metric.relight / weight))
            for j in range(k + 1):
                a, b = splat16(0), splat16(0)
                for at in range(0, SAMPLES, 32):
                    a += load16(differences, k * SAMPLES + at) * load16(differences, j * SAMPLES + at)
                    b += load16(differences, k * SAMPLES + at + 16) * load16(differences, j * SAMPLES + at + 16)
                entry = np.float64(total(fold4(a + b) - load4(means, 4 * k) * load4(means, 4 * j)))
                for m in range(j):
                    entry -= factor[k, m] * factor[j, m]
                if j < k:
                    factor[k, j] = entry * factor[j, j]
                else:  # the diagonal is kept as its reciprocal
                    best, this = distances[i, 0] + tiny, distances[i, k] + tiny
                    factor[k, k] = 1 / np.sqrt(max(entry, 0.0) + ridge * this * np.sqrt(this / best))
            solution[k] = 1
            for m in range(k):
                solution[k] -= factor[k, m] * solution[m]
            solution[k] *= factor[k, k]
        precision = 0.0
        for k in range(found - 1, -1, -1):
            for m in range(k + 1, found):
                solution[k] -= factor[m, k] * solution[m]
            solution[k] *= factor[k, k]
            precision += solution[k]
        if 0 < precision < np.inf:
            for k in range(found):
                shares[i, k] = solution[k] / precision
            confidence[i] = 1e-4 / (1 / (precision * weight) + 1e-6)
    return shares, confidence


@kernel
def _tally(
    ballot: Ballot,
    plane: Floats,
    lost: Flags,
    guess: float,
    lit: Floats,
    taper: Floats,
    places: Ints,
    slots: Ints,
    out: Floats,
) -> None:
    targets, matches, shares, confidence = ballot
    stride, patch = lost.shape[1], np.empty(SAMPLES, np.float32)
    sums, weights = np.zeros((len(places) + 1, 4), np.float32), np.zeros(len(places) + 1, np.float32)
    for i in range(len(targets)):
        place = wide(targets[i])
        for y in range(SIDE):
            first, second = splat16(0), splat16(0)
            for k in range(matches.shape[1]):
                if matches[i, k] >= 0:
                    first += load16(plane, 4 * (matches[i, k] + y * stride)) * shares[i, k]
                    second += load16(plane, 4 * (matches[i, k] + y * stride) + 16) * shares[i, k]
            store(patch, y * ROW, first)
            store(patch, y * ROW + 16, second)
        top, left, shift, mass = place // stride, place % stride, splat4(0), single(0)
        for y in range(SIDE):
            for x in range(SIDE):
                weight = root_weight(lost, top + y, left + x, guess) ** 2
                shift += (load4(plane, 4 * (place + y * stride + x)) - load4(patch, y * ROW + 4 * x)) * weight
                mass += weight
        shift = shift * load4(lit, 0) / mass
        for y in range(SIDE):
            for x in range(SIDE):
                slot = np.uint32(slots[np.uint32(place + y * stride + x)])
                if slot < len(places):
                    weight = confidence[i] * taper[y, x]
                    weights[slot] += weight
                    store(sums, 4 * slot, load4(sums, 4 * slot) + (load4(patch, y * ROW + 4 * x) + shift) * weight)
    for k in range(len(places)):
        store(out, 4 * k, load4(sums, 4 * k) / weights[k] if weights[k] > 0 else load4(plane, 4 * places[k]))


@kernel
def _best_sources(ballot: Ballot, lost: Flags, taper: Floats) -> Ints:
    stride, gone = lost.shape[1], lost.ravel()
    sources, best = np.full(lost.size, -1, np.int32), np.zeros(lost.size, np.float32)
    for i in range(len(ballot.targets)):
        for y in range(SIDE):
            for x in range(SIDE):
                at, claim = ballot.targets[i] + y * stride + x, ballot.confidence[i] * taper[y, x]
                for rank in range(ballot.matches.shape[1] if gone[at] else 0):
                    if ballot.matches[i, rank] < 0 or claim <= best[at]:
                        break
                    if not gone[ballot.matches[i, rank] + y * stride + x]:
                        sources[at], best[at] = ballot.matches[i, rank] + y * stride + x, claim
                    claim *= single(0.01)
    return sources
