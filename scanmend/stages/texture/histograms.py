"""These functions make colour histograms of patches, and measure the Hellinger distance between them."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import inline

BINS = 32  # for each channel; with 8, most of a patch falls in one bin, and the distance tells little
MIN_SQUARED_DISTANCE = 1e-3  # the distance multiplies SSD, so equal histograms must not make it zero


def bin_numbers(planes: Floats, low: float, high: float) -> Ints:
    """Return the bin of each (channel, y, x) sample, with the channels' histograms laid end to end."""
    steps = np.clip((planes - low) * (BINS / max(high - low, 1e-9)), 0, BINS - 1).astype(np.int32)
    return steps + BINS * np.arange(len(planes), dtype=np.int32)[:, None, None]


@inline
def hellinger(first: Floats, second: Floats) -> float:
    """Return √(1 − Σ√(ρp·ρq)) for two histograms of counts."""
    overlap = first_sum = second_sum = 0.0
    for k in range(len(first)):
        overlap += np.sqrt(first[k] * second[k])
        first_sum += first[k]
        second_sum += second[k]
    return float(np.sqrt(max(1 - overlap / np.sqrt(first_sum * second_sum + 1e-20), MIN_SQUARED_DISTANCE)))
