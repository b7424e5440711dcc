"""These kernels find the fill front and its priorities (Criminisi, Pérez and Toyama, 2004)."""

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.texture.search import PaddedImage

# Added to the data term, so that confidence still orders a flat front where every product would be zero.
MIN_DATA = 1e-3


@kernel
def gradient_at(padded: PaddedImage, y: int, x: int) -> tuple[float, float]:
    """Return the gradient of the channels' mean, or zero unless the pixel and its four neighbours are filled."""
    planes = padded.planes
    filled = padded.filled
    dy = dx = 0.0
    if filled[y, x] and filled[y - 1, x] and filled[y + 1, x] and filled[y, x - 1] and filled[y, x + 1]:
        for c in range(len(planes)):
            dy += (planes[c, y + 1, x] - planes[c, y - 1, x]) / (2 * len(planes))
            dx += (planes[c, y, x + 1] - planes[c, y, x - 1]) / (2 * len(planes))
    return dy, dx


@kernel
def on_front(filled: Flags, missing: Flags, y: int, x: int) -> bool:
    found = False
    for v in range(y - 1, y + 2):
        for u in range(x - 1, x + 2):
            found |= filled[v, u]
    return found and bool(missing[y, x])


@kernel
def confidence_at(confidence: Floats, y: int, x: int, radius: int) -> float:
    """Return C(p), the mean confidence of the patch."""
    total = 0.0
    for v in range(y - radius, y + radius + 1):
        for u in range(x - radius, x + radius + 1):
            total += confidence[v, u]
    return total / (2 * radius + 1) ** 2


@kernel
def log_priority(
    padded: PaddedImage, missing: Flags, confidence: Floats, y: int, x: int, radius: int, sigma: float
) -> float:
    """Return the logarithm of the priority C(p)·D(p), or of C(p)·exp(D(p)/2σ²) if `sigma` is not 0.

    The data term D takes the strongest isophote within two pixels.
    """
    normal_y = normal_x = best_y = best_x = 0.0
    for dy in range(-2, 3):
        for dx in range(-2, 3):
            if missing[y + dy, x + dx] and max(abs(dy), abs(dx)) == 1:
                normal_y += dy * (2 - abs(dx))
                normal_x += dx * (2 - abs(dy))
            gy, gx = gradient_at(padded, y + dy, x + dx)
            if gy * gy + gx * gx > best_y * best_y + best_x * best_x:
                best_y, best_x = gy, gx
    data = abs(best_x * normal_y - best_y * normal_x) / (np.hypot(normal_y, normal_x) + 1e-9)
    log_confidence = np.log(confidence_at(confidence, y, x, radius) + 1e-30)
    return float(log_confidence + (data / (2 * sigma * sigma) if sigma else np.log(data + MIN_DATA)))
