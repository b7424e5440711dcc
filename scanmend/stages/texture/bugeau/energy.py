"""This module runs one iteration on the three terms of the energy (§IV-D and V-B)."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel
from scanmend.stages.numerics.simd import load16, reduce_sum, splat16, store
from scanmend.stages.texture.bugeau.selection import select

PROPAGATED = 5  # the first candidates of each pixel, which `propagate` sets


@kernel
def iterate(
    targets: Floats, indices: Ints, candidates: Ints, sources: Ints, radius: int, fixed: Floats, keep: int
) -> float:
    """Give each pixel the source with the least Σ αᵢ·dᵢ (eq. 33), and return the sum of those.

    `targets` stacks four (y, x, channel) images: the last iteration's fill, diffusion image and coherence image, and
    one that is 1 in the window and 0 on its padding. The weights α are `fixed`, unless those are all 0.
    Of each pixel's pruned candidates, only the best `keep` remain for the next iteration.
    """
    side = 2 * radius + 1
    length = (2 * radius + 1) * targets.shape[3]
    in_row = (np.arange((length + 15) // 16 * 16) < length).astype(np.float32)
    patches = np.empty((side, len(in_row) // 16, 4, 16), np.float32)
    distances = np.empty((candidates.shape[1], 3), np.float32)
    costs = np.empty(candidates.shape[1], np.float32)
    weights = fixed.copy()
    automatic = not fixed.any()
    energy = 0.0
    for i in range(len(indices)):
        _read_patches(targets, indices[i], in_row, patches)
        count = _measure_candidates(targets, candidates[i], patches, distances)
        if automatic:
            _weigh_terms(distances, count, weights)
        best = 0
        for k in range(count):
            costs[k] = weights[0] * distances[k, 0] + weights[1] * distances[k, 1] + weights[2] * distances[k, 2]
            best = k if costs[k] < costs[best] else best
        sources[indices[i]] = candidates[i, best]
        energy += costs[best]
        if count > PROPAGATED + keep:
            _keep_best(candidates[i, PROPAGATED:count], costs[PROPAGATED:count], keep)
    return energy


@inline
def _read_patches(targets: Floats, index: int, in_row: Floats, patches: Floats) -> None:
    """Copy the four patches at `index` in runs of 16 samples, with 0 beyond a row's end and outside the window."""
    (height, stride, channels) = targets.shape[1:]
    (side, runs) = patches.shape[:2]
    plane = height * stride * channels
    corner = side // 2 * (stride + 1)
    for y in range(side):
        for run in range(runs):
            first = (index - corner + y * stride) * channels + 16 * run
            at = 64 * (y * runs + run)
            inside = load16(targets, 3 * plane + first) * load16(in_row, 16 * run)
            for image in range(4):
                store(patches, at + 16 * image, load16(targets, image * plane + first) * inside)


@inline
def _measure_candidates(targets: Floats, candidates: Ints, patches: Floats, distances: Floats) -> int:
    """Put each candidate's texture, diffusion and coherence distance in `distances`, and return how many there are."""
    (stride, channels) = targets.shape[2:]
    (side, runs) = patches.shape[:2]
    corner = side // 2 * (stride + 1)
    count = 0
    while count < len(candidates) and candidates[count] >= 0:
        if count and candidates[count] == candidates[0]:
            for term in range(3):
                distances[count, term] = distances[0, term]
        else:
            texture = splat16(0)
            diffusion = splat16(0)
            coherence = splat16(0)
            for run in range(runs):
                for y in range(side):
                    first = (candidates[count] - corner + y * stride) * channels + 16 * run
                    at = 64 * (y * runs + run)
                    source = load16(targets, first) * load16(patches, at + 48)
                    a, b = source - load16(patches, at), source - load16(patches, at + 16)
                    c = source - load16(patches, at + 32)
                    texture = texture + a * a
                    diffusion = diffusion + b * b
                    coherence = coherence + c * c
            distances[count, 0], distances[count, 1] = reduce_sum(texture), reduce_sum(diffusion)
            distances[count, 2] = reduce_sum(coherence)
        count += 1
    return count


@inline
def _weigh_terms(distances: Floats, count: int, weights: Floats) -> None:
    """Give most weight to the term that its best candidate matches best (eq. 34 to 36)."""
    for term in range(3):
        least = distances[0, term]
        for k in range(count):
            least = min(least, distances[k, term])
        weights[term] = least
    spread = (weights[0] + weights[1] + weights[2]) / 3 + 1e-20
    for term in range(3):
        weights[term] = np.exp(-weights[term] / spread)


@inline
def _keep_best(candidates: Ints, costs: Floats, keep: int) -> None:
    """Move the `keep` cheapest candidates to the front, and end the list with −1."""
    cutoff = select(costs, len(costs), keep - 1, costs[keep - 1])
    kept = 0
    ties = keep
    for k in range(len(costs)):
        ties -= costs[k] < cutoff
    for k in range(len(costs)):
        candidates[kept] = candidates[k]
        ties -= costs[k] == cutoff
        kept += (costs[k] < cutoff) | ((costs[k] == cutoff) & (ties >= 0))
    candidates[keep] = -1


@kernel
def propagate(candidates: Ints, sources: Ints, indices: Ints, penalty: Floats, segments: Floats, stride: int) -> None:
    """Make the first five candidates of each pixel its current source and its four neighbours' shifted sources."""
    for i in range(len(indices)):
        own = sources[indices[i]]
        for slot, shift in enumerate((0, -1, 1, -stride, stride)):
            neighbour = sources[indices[i] + shift]
            shifted = neighbour - shift
            valid = neighbour >= 0 and penalty[shifted] == 0 and segments[shifted] == segments[indices[i]]
            candidates[i, slot] = shifted if valid else own
