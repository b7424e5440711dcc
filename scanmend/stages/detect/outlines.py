"""Telling a drawn outline from a hair or a crack, which the small network cannot do without the large model."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats

SMALLEST = 100  # pixels in a line that is judged
MARGIN = 10  # pixels around a line in which its ground is seen


def outlines(marked: Flags, grey: Floats) -> Flags:
    """Find the dark lines between two different grounds, as an artist draws them. A crack has one on both sides."""
    found = np.zeros_like(marked)
    labels, _ = ndimage.label(marked, np.ones((3, 3)))
    for number, box in enumerate(ndimage.find_objects(labels), start=1):
        around = tuple(slice(max(side.start - MARGIN, 0), side.stop + MARGIN) for side in box)
        own = labels[around] == number
        if own.sum() >= SMALLEST and _is_outline(own, marked[around], grey[around]):
            found[around] |= own
    return found


def _is_outline(own: Flags, marked: Flags, grey: Floats) -> bool:
    beside = ndimage.binary_dilation(own, iterations=9) & ~ndimage.binary_dilation(own, iterations=5)
    if not beside.any() or grey[own].mean() > grey[beside].mean() or ndimage.binary_erosion(own, iterations=7).any():
        return False
    known = (~ndimage.binary_dilation(marked)).astype(np.float32)
    ground = ndimage.gaussian_filter(grey * known, 2) / (ndimage.gaussian_filter(known, 2) + 1e-6)
    steps = ndimage.morphological_gradient(ground, 5)
    return bool(np.median(steps[own]) > 0.02 + 2.5 * np.median(steps[beside]))
