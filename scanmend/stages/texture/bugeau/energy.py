"""The three terms of the energy, and one iteration on them (§IV)."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.geometry.coherence_transport import coherent_mean
from scanmend.stages.numerics.jit import inline, kernel, unsigned
from scanmend.stages.numerics.simd import load16, reduce_sum, splat16


@kernel
def coherence_image(image: Floats, sources: Ints, indices: Ints, usable: Flags, radius: int) -> Floats:
    """At each pixel p, the median over its patch of u(φ(p + l) − l), its neighbours' predictions for it (eq. 29)."""
    stride, channels = image.shape[1:]
    result, flat = image.copy().reshape(-1, channels), image.reshape(-1, channels)
    predictors, samples = np.empty((2 * radius + 1) ** 2, np.int64), np.empty((2 * radius + 1) ** 2, np.float32)
    for index in indices:
        count = 0
        for dy in range(-radius, radius + 1):
            for shift in range(dy * stride - radius, dy * stride + radius + 1):
                if sources[index + shift] >= 0 and usable[sources[index + shift] - shift]:
                    predictors[count] = sources[index + shift] - shift
                    count += 1
        for c in range(channels):
            for k in range(count):
                samples[k] = flat[unsigned(predictors[k]), c]
            result[index, c] = np.median(samples[:count])
    return result.reshape(image.shape)


@kernel
def transport_image(image: Floats, inside: Flags, indices: Ints, tensors: Floats) -> Floats:
    """At each pixel, the mean along the level line, with the paper's ε = 5 and κ = 25 (eq. 28)."""
    result, stride = image.copy(), image.shape[1]
    for index in indices:
        y, x = index // stride, index % stride
        coherent_mean(image, inside, y, x, tensors[y, x], 5, 25.0, result[y, x])
    return result


@kernel
def iterate(
    targets: Floats, indices: Ints, candidates: Ints, sources: Ints, radius: int, fixed: Floats, automatic: bool
) -> float:
    """Give each pixel the source with the least Σ αᵢ·dᵢ (eq. 33), and return the sum of those.

    `targets` stacks the image, the diffusion image and the coherence image of the last iteration, each (y, x, channel).
    """
    side, length = 2 * radius + 1, (2 * radius + 1) * targets.shape[3]
    # Rows padded with zeros: a mask of ones, the image's patch, and its differences from the other two patches.
    patches = np.zeros((4, side, (length + 15) // 16 * 16), np.float32)
    patches[0, :, :length] = 1
    norms = np.zeros((side + 1, 2), np.float32)  # the squares of those two differences, summed over the first rows
    distances, weights, energy = np.empty((candidates.shape[1], 3), np.float32), fixed.copy(), 0.0
    for i in range(len(indices)):
        _read_patches(targets, indices[i], patches, norms)
        count = _measure_candidates(targets, candidates[i], patches, norms, distances)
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
                least, sources[indices[i]] = cost, candidates[i, k]
        energy += least
    return energy


@inline
def _read_patches(targets: Floats, index: int, patches: Floats, norms: Floats) -> None:
    """Load `patches` and `norms`, as `iterate` lays them out, for the pixel at `index`."""
    (stride, channels), side = targets.shape[2:], patches.shape[1]
    flat, plane, corner = targets.ravel(), targets[0].size, side // 2 * (stride + 1)
    for y in range(side):
        norms[y + 1, 0], norms[y + 1, 1] = norms[y, 0], norms[y, 1]
        for k in range(side * channels):
            at = (index - corner + y * stride) * channels + k
            patches[1, y, k] = flat[at]
            patches[2, y, k], patches[3, y, k] = flat[at] - flat[plane + at], flat[at] - flat[2 * plane + at]
            norms[y + 1, 0] += patches[2, y, k] ** 2
            norms[y + 1, 1] += patches[3, y, k] ** 2


@inline
def _measure_candidates(targets: Floats, candidates: Ints, patches: Floats, norms: Floats, distances: Floats) -> int:
    """Put each candidate's texture, diffusion and coherence distance in `distances`, and return how many there are."""
    (stride, channels), (side, row_length) = targets.shape[2:], patches.shape[1:]
    corner, size, count = side // 2 * (stride + 1), side * row_length, 0
    while count < len(candidates) and candidates[count] >= 0:
        texture, diffusion, coherence = splat16(0), splat16(0), splat16(0)
        for y in range(side):
            row = (candidates[count] - corner + y * stride) * channels
            for k in range(0, row_length, 16):
                at = y * row_length + k
                difference = load16(targets, row + k) * load16(patches, at) - load16(patches, size + at)
                texture += difference * difference
                diffusion += difference * load16(patches, 2 * size + at)
                coherence += difference * load16(patches, 3 * size + at)
            if y == side - 1 or (count and y % 2 and reduce_sum(texture) > distances[0, 0]):
                distances[count, 0] = reduce_sum(texture)
                distances[count, 1] = max(distances[count, 0] + 2 * reduce_sum(diffusion) + norms[y + 1, 0], 0)
                distances[count, 2] = max(distances[count, 0] + 2 * reduce_sum(coherence) + norms[y + 1, 1], 0)
                # Worse than the first candidate in all three terms, it can neither win nor change a weight.
                if distances[count, 1] > distances[0, 1] and distances[count, 2] > distances[0, 2]:
                    break
        count += 1
    return count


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
