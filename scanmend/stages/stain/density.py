"""A density is the natural logarithm of the factor by which a stain, or ink, darkens the picture."""

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.prepare.damaged import BLACK


def log_light(picture: Floats) -> Floats:
    return np.log(np.maximum(picture, 0) + np.float32(BLACK))


def lower_mode(values: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation of normal values, of which up to half are replaced by larger ones."""
    low, high = np.quantile(values[:: len(values) // 4096 + 1], (0.1, 0.35))
    spread = float(high - low) / 0.9
    return float(high) + 0.39 * spread, spread
