"""Colour histograms of patches, and the Hellinger distance between them."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import inline

BINS = 8  # for each channel
FLOOR = 1e-3  # of the squared distance, so that as a factor it leaves SSD a say


def bin_numbers(planes: Floats, low: float, high: float) -> Ints:
    """For (channel, y, x) values, each sample's bin in the channels' histograms laid end to end."""
    steps = np.clip((planes - low) * (BINS / max(high - low, 1e-9)), 0, BINS - 1).astype(np.int32)
    return steps + BINS * np.arange(len(planes), dtype=np.int32)[:, None, None]


@inline
def hellinger(ours: Floats, theirs: Floats) -> float:
    """√(1 − Σ√(ρp·ρq)) for two histograms of counts."""
    overlap = our_mass = their_mass = 0.0
    for k in range(len(ours)):
        overlap += np.sqrt(ours[k] * theirs[k])
        our_mass += ours[k]
        their_mass += theirs[k]
    return float(np.sqrt(max(1 - overlap / np.sqrt(our_mass * their_mass + 1e-20), FLOOR)))
