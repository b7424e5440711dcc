"""The three terms of the energy, and one iteration on them (§IV)."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.geometry.coherence_transport import coherent_mean
from scanmend.stages.numerics.jit import kernel, unsigned
from scanmend.stages.numerics.lanes import load8, splat8, total


@kernel
def coherence_image(image: Floats, sources: Ints, places: Ints, usable: Flags, radius: int) -> Floats:
    """At each place p, the median over its patch of u(φ(p + l) − l): what its neighbours' sources say (eq. 29)."""
    stride, channels = image.shape[1:]
    result, flat = image.copy().reshape(-1, channels), image.reshape(-1, channels)
    origins, said = np.empty((2 * radius + 1) ** 2, np.int64), np.empty((2 * radius + 1) ** 2, np.float32)
    for place in places:
        count = 0
        for dy in range(-radius, radius + 1):
            for shift in range(dy * stride - radius, dy * stride + radius + 1):
                if sources[place + shift] >= 0 and usable[sources[place + shift] - shift]:
                    origins[count] = sources[place + shift] - shift
                    count += 1
        for c in range(channels):
            for k in range(count):
                said[k] = flat[unsigned(origins[k]), c]
            result[place, c] = np.median(said[:count])
    return result.reshape(image.shape)


@kernel
def transport_image(image: Floats, inside: Flags, places: Ints, tensors: Floats) -> Floats:
    """At each place, the mean along the level line, with the paper's ε = 5 and κ = 25 (eq. 28)."""
    result, stride = image.copy(), image.shape[1]
    for place in places:
        y, x = place // stride, place % stride
        coherent_mean(image, inside, y, x, tensors[y, x], 5, 25.0, result[y, x])
    return result


@kernel
def iterate(
    targets: Floats, places: Ints, candidates: Ints, sources: Ints, radius: int, fixed: Floats, automatic: bool
) -> float:
    """Give each place the source with the least Σ αᵢ·dᵢ (eq. 33), and return the sum of those.

    `targets` stacks the image, the diffusion image and the coherence image of the last iteration, each (y, x, channel).
    """
    stride, channels = targets.shape[2:]
    length, plane = (2 * radius + 1) * channels, targets[0].size
    ends = np.zeros(length + 8, np.float32)  # zeroes the lanes past the end of a patch's row
    ends[:length] = 1
    distances, energy = np.empty((candidates.shape[1], 3), np.float32), 0.0
    weights, corner = fixed.copy(), radius * (stride + 1)
    for i in range(len(places)):
        count = 0
        while count < candidates.shape[1] and candidates[i, count] >= 0:
            texture, diffusion, coherence = splat8(0), splat8(0), splat8(0)
            for y in range(2 * radius + 1):
                ours, theirs = (
                    (places[i] - corner + y * stride) * channels,
                    (candidates[i, count] - corner + y * stride) * channels,
                )
                for k in range(0, length, 8):
                    source, keep = load8(targets, theirs + k), load8(ends, k)
                    a = (load8(targets, ours + k) - source) * keep
                    b = (load8(targets, plane + ours + k) - source) * keep
                    c = (load8(targets, 2 * plane + ours + k) - source) * keep
                    texture, diffusion, coherence = texture + a * a, diffusion + b * b, coherence + c * c
            distances[count, 0], distances[count, 1], distances[count, 2] = (
                total(texture),
                total(diffusion),
                total(coherence),
            )
            count += 1
        if automatic:  # eq. 34 to 36
            for term in range(3):
                weights[term] = distances[:count, term].min()
            spread = weights.sum() / 3 + 1e-20
            for term in range(3):
                weights[term] = np.exp(-weights[term] / spread)
        least = np.inf
        for k in range(count):
            cost = weights[0] * distances[k, 0] + weights[1] * distances[k, 1] + weights[2] * distances[k, 2]
            if cost < least:
                least, sources[places[i]] = cost, candidates[i, k]
        energy += least
    return energy


@kernel
def offer_shifts(candidates: Ints, sources: Ints, places: Ints, barrier: Floats, segments: Floats, stride: int) -> None:
    """Put each place's present source, and its four neighbours' sources shifted onto it, in its first five slots."""
    for i in range(len(places)):
        own = sources[places[i]]
        for slot, shift in enumerate((0, -1, 1, -stride, stride)):
            shifted = sources[places[i] + shift] - shift
            fits = (
                sources[places[i] + shift] >= 0 and barrier[shifted] == 0 and segments[shifted] == segments[places[i]]
            )
            candidates[i, slot] = shifted if fits else own
