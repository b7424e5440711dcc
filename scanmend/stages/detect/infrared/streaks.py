"""Scratches through one dye layer. Dyes do not stop infrared, so only the picture shows these."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import dilate

SIDE = 3  # pixels from a streak's middle to its sides
RUN = 97  # pixels along it over which grain is averaged out
FAINTEST = 0.02


def coloured_lines(image: Floats) -> Flags:
    """The surroundings of long, thin lines of another hue that run along either axis."""
    found = np.zeros(image.shape[:2], bool)
    if image.shape[2] >= 3:
        for hue in (image[..., 0] - image[..., 1], image[..., 2] - image[..., 1]):
            found |= _upright(hue) | _upright(hue.T).T
    return dilate(found, SIDE, SIDE) if found.any() else found


def _upright(hue: Floats) -> Flags:
    if len(hue) < RUN:
        return np.zeros(hue.shape, bool)
    steady = np.pad(ndimage.uniform_filter1d(hue, 9, axis=0)[::4], [(0, 0), (SIDE, SIDE)], mode="edge")
    left, right = (steady[:, SIDE:-SIDE] - side for side in (steady[:, : -2 * SIDE], steady[:, 2 * SIDE :]))
    ridge = np.sign(left) * ((left * right > 0) & (np.minimum(abs(left), abs(right)) > FAINTEST))
    lines = abs(ndimage.uniform_filter1d(ridge, RUN // 4, axis=0)) > 0.75
    return np.asarray(ndimage.maximum_filter1d(lines, RUN // 4, axis=0).repeat(4, axis=0)[: len(hue)])
