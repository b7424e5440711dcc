"""These kernels rank a shortlist of patches by more than SSD, and weight the best (Martínez-Noriega et al. §4)."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.texture.greedy.front import gradient_at
from scanmend.stages.texture.histograms import BINS, hellinger
from scanmend.stages.texture.search import BestMatches, PaddedImage, Template

RIDGE = 0.01  # as a fraction of the Gram matrix's mean diagonal, which is singular for duplicate patches


@kernel
def _strongest_edge(padded: PaddedImage, y: int, x: int, radius: int) -> tuple[float, float, float, float]:
    """Return the mean (gy, gx) of the patch's three largest gradients, and their mean offset from its centre."""
    top = np.zeros((3, 5))
    for dy in range(-radius, radius + 1):
        for dx in range(-radius, radius + 1):
            gy, gx = gradient_at(padded, y + dy, x + dx)
            k = 0 if top[0, 4] <= min(top[1, 4], top[2, 4]) else 1 if top[1, 4] <= top[2, 4] else 2
            if gy * gy + gx * gx > top[k, 4]:
                top[k, 0], top[k, 1], top[k, 2], top[k, 3], top[k, 4] = gy, gx, dy, dx, gy * gy + gx * gx
    return top[:, 0].sum() / 3, top[:, 1].sum() / 3, top[:, 2].sum() / 3, top[:, 3].sum() / 3


@kernel
def target_histogram(
    padded: PaddedImage, bins: Ints, y: int, x: int, radius: int, threshold: float
) -> tuple[Floats, bool]:
    """Return the patch's histogram, and whether it is a structure patch.

    In a structure patch, the histogram on each side of the extrapolated edge is scaled to that side's area (eq. 9).
    A texture patch just counts its known pixels (eq. 11).
    """
    gy, gx, centre_y, centre_x = _strongest_edge(padded, y, x, radius)
    structure = np.hypot(gy, gx) > threshold
    sides = np.zeros((2, BINS * len(bins)), np.float32)
    areas = np.zeros(2)
    known = np.zeros(2)
    for dy in range(-radius, radius + 1):
        for dx in range(-radius, radius + 1):
            side = int(structure and gy * (dy - centre_y) + gx * (dx - centre_x) > 0)
            areas[side] += 1
            if padded.filled[y + dy, x + dx]:
                known[side] += 1
                for c in range(len(bins)):
                    sides[side, bins[c, y + dy, x + dx]] += 1
    for k in range(sides.shape[1]):
        sides[0, k] = sides[0, k] * areas[0] / max(known[0], 1) + sides[1, k] * areas[1] / max(known[1], 1)
    return sides[0], structure


@kernel
def ssim_distance(padded: PaddedImage, template: Template, size: int, source: int) -> float:
    """Return 1 − SSIM between the brightness of the template and that of a source."""
    samples = padded.planes.ravel()
    channels = len(padded.planes)
    count = size // channels
    a = 0.0
    b = 0.0
    aa = 0.0
    bb = 0.0
    ab = 0.0
    for i in range(count):
        target = candidate = 0.0
        for k in range(i, size, count):
            target += template.values[k] / channels
            candidate += samples[source + template.offsets[k]] / channels
        a, b, aa, bb, ab = (
            a + target,
            b + candidate,
            aa + target * target,
            bb + candidate * candidate,
            ab + target * candidate,
        )
    a, b, aa, bb, ab = a / count, b / count, aa / count, bb / count, ab / count
    similar = (
        (2 * a * b + 1e-4) * (2 * (ab - a * b) + 9e-4) / ((a * a + b * b + 1e-4) * (aa - a * a + bb - b * b + 9e-4))
    )
    return max(1 - similar, 0.0)


@kernel
def rerank(
    padded: PaddedImage,
    bins: Ints,
    missing: Flags,
    index: int,
    radius: int,
    threshold: float,
    best: BestMatches,
    found: int,
    keep: int,
) -> None:
    """Multiply each distance by the Hellinger distance (eq. 7), and bring the `keep` smallest to the front."""
    stride = missing.shape[1]
    y, x = index // stride, index % stride
    target, structure = target_histogram(padded, bins, y, x, radius, threshold)
    candidate = np.empty_like(target)
    indices = best.indices
    distances = best.distances
    for k in range(found):
        v, u = indices[k] // stride, indices[k] % stride
        candidate.fill(0)
        for dy in range(-radius, radius + 1):
            for dx in range(-radius, radius + 1):
                if structure or missing[y + dy, x + dx]:  # eq. 10 and 12
                    for c in range(len(bins)):
                        candidate[bins[c, v + dy, u + dx]] += 1
        distances[k] *= hellinger(target, candidate)
    for k in range(keep):
        nearest = k + np.argmin(distances[k:found])
        indices[k], indices[nearest] = indices[nearest], indices[k]
        distances[k], distances[nearest] = distances[nearest], distances[k]


@kernel
def lle_weights(padded: PaddedImage, template: Template, size: int, sources: Ints) -> Floats:
    """Return G⁻¹1 / 1ᵀG⁻¹1, the weights with which the sources best reconstruct the template (eq. 13)."""
    samples = padded.planes.ravel()
    count = len(sources)
    system = np.zeros((count, count + 1))
    trace = 0.0
    for i in range(count):
        for j in range(count):
            for k in range(size):
                offset = template.offsets[k]
                value = template.values[k]
                system[i, j] += (samples[sources[i] + offset] - value) * (samples[sources[j] + offset] - value)
        trace += system[i, i]
    for i in range(count):
        system[i, i] += RIDGE * trace / count + 1e-12
        system[i, count] = 1
    for i in range(count):  # Gauss–Jordan; a positive definite matrix needs no pivoting
        for j in range(count):
            ratio = system[j, i] / system[i, i] if j != i else 0
            for k in range(i, count + 1):
                system[j, k] -= ratio * system[i, k]
    weights = np.empty(count)
    for i in range(count):
        weights[i] = system[i, count] / system[i, i]
    weights /= weights.sum()
    return weights


@kernel
def nlm_weights(distances: Floats) -> Floats:
    """Return the weights exp(−d/h) of non-local means, with the smallest distance as h."""
    weights = np.empty(len(distances))
    for k in range(len(distances)):
        weights[k] = np.exp(-distances[k] / (distances[0] + 1e-12))
    weights /= weights.sum()
    return weights
