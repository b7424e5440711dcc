"""Giving back the contrast that averaging takes out of a fill.

Both steps compare the fill with its sources, so they do nothing where the fill is an exact copy.
"""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.texture.patchmatch.level import STRENGTH, Level, smoothed_at

FINE, COARSE = 1.2, 3.0  # Gaussian scales, in pixels, that bound two bands of detail
NEIGHBOURHOOD = 2.5  # over which a band's energy is measured
MOST_GAIN = 1.8


def lost_grain(level: Level, origins: Ints) -> Floats:
    """At the hole: the finest band at each pixel's origin, less the fill's own."""
    theirs = level.at(origins) - level.smoothed(origins, FINE)
    return theirs - level.at(level.places) + level.smoothed(level.places, FINE)


def lost_contrast(level: Level, origins: Ints, amount: Floats) -> Floats:
    """At the hole: what to add to bring the local energy of each band towards that at the origins."""
    ours, theirs = _bands(level, level.places), _bands(level, origins)
    energies = np.zeros(level.quads.shape[1:], np.float32)
    colours = [band[0, :, :STRENGTH] for band in (*ours, *theirs)]
    energies.reshape(-1, 4)[level.places] = np.stack([np.einsum("pc,pc->p", each, each) for each in colours], axis=1)
    local = smoothed_at(energies, level.places, NEIGHBOURHOOD) + np.float32(1e-12)
    gains = np.clip((local[:, 2:] / local[:, :2]) ** (amount / 2), 1, MOST_GAIN) - 1
    return np.asarray(gains[:, :1] * ours[0] + gains[:, 1:] * ours[1])


def _bands(level: Level, places: Ints) -> tuple[Floats, Floats]:
    middle = level.smoothed(places, FINE)
    return level.at(places) - middle, middle - level.smoothed(places, COARSE)
