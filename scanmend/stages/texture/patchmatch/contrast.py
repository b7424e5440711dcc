"""Restoring the contrast that averaging removes from a fill.

Both steps compare the fill with its sources, so they do nothing where the fill is an exact copy.
"""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.texture.patchmatch.level import STRENGTH, Level, smoothed_at

FINE, COARSE = 1.2, 3.0  # Gaussian scales, in pixels, that bound two bands of detail
NEIGHBOURHOOD = 2.5  # over which a band's energy is measured
MAX_GAIN = 1.8


def missing_grain(level: Level, source_indices: Ints) -> Floats:
    """For each hole pixel, the finest frequency band at its source minus that of the fill."""
    at_sources = level.at(source_indices) - level.smoothed(source_indices, FINE)
    return at_sources - level.at(level.hole_indices) + level.smoothed(level.hole_indices, FINE)


def missing_contrast(level: Level, source_indices: Ints, amount: Floats) -> Floats:
    """For each hole pixel, what to add to raise the local energy of each band towards that at the sources."""
    filled, at_sources = _bands(level, level.hole_indices), _bands(level, source_indices)
    energies = np.zeros(level.packed.shape[1:], np.float32)
    colours = [band[0, :, :STRENGTH] for band in (*filled, *at_sources)]
    squares = [np.einsum("pc,pc->p", each, each) for each in colours]
    energies.reshape(-1, 4)[level.hole_indices] = np.stack(squares, axis=1)
    local = smoothed_at(energies, level.hole_indices, NEIGHBOURHOOD) + np.float32(1e-12)
    gains = np.clip((local[:, 2:] / local[:, :2]) ** (amount / 2), 1, MAX_GAIN) - 1
    return np.asarray(gains[:, :1] * filled[0] + gains[:, 1:] * filled[1])


def _bands(level: Level, indices: Ints) -> tuple[Floats, Floats]:
    middle = level.smoothed(indices, FINE)
    return level.at(indices) - middle, middle - level.smoothed(indices, COARSE)
