"""This module gives a fill in a smooth area, such as a sky, the shading that the geometry stage found.

Patches that match in grain may come from a paler part of the sky, and the eye sees the least such difference there.
"""

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import block_means, blur, dilate, masked_blur, mean_of_channels
from scanmend.stages.numerics.least_squares import Evidence, best_field, slopes

BLOCK = 4  # pixels; all other lengths here are in blocks
SMOOTH = 0.007  # the slope, as a share of white, up to which an area counts as smooth
STIFFNESS = 0.03  # the weight of the correction's own slopes, beside that of the structure's where it is smooth
SIGNIFICANT = 1.5  # a correction is made if it is so many times the unevenness of the smooth surroundings


def shading_correction(restored: Floats, structure: Floats, hole: Flags) -> Floats | None:
    """Return what to add to a fill to give its smooth parts the structure's slopes, or None if none of them is wide."""
    inside = np.ascontiguousarray(hole[::BLOCK, ::BLOCK])
    wide = ~dilate(~inside, 2, 2)
    if not wide.any():
        return None
    fill, wanted = (blur(block_means(each, BLOCK), 0.8) for each in (restored, structure))
    squares = np.maximum(slopes(fill) ** 2, slopes(wanted) ** 2)
    steepness = blur(mean_of_channels(squares.reshape(*inside.shape, -1)), 0.7)
    smooth = 1 / (1 + (steepness / np.float32(SMOOTH**2)).clip(0, 100) ** 3)
    # A fill may be smooth only because it failed, so the known pixels around it must be smooth too.
    around = masked_blur(smooth[..., None], ~inside, 8)[..., 0]
    weights = smooth * np.clip(4 * around - 1, 0, 1) * dilate(wide, 4, 4)
    if weights[inside].max() < STIFFNESS:
        return None
    links = weights[..., None] + np.minimum(slopes(weights), 0)
    evidence = Evidence(wanted - fill, np.zeros_like(weights), links)
    change = best_field(np.zeros_like(fill), inside, evidence, np.full_like(links, 1 / STIFFNESS), 0.01)
    change *= _significance(change, fill, smooth, inside)[..., None]
    return blur(change.repeat(BLOCK, axis=0).repeat(BLOCK, axis=1)[: hole.shape[0], : hole.shape[1]], BLOCK / 2)


def _significance(change: Floats, fill: Floats, smooth: Floats, inside: Flags) -> Floats:
    """Say from 0 to 1 whether a change exceeds the unevenness of its surroundings, such as that of soft clouds."""
    unevenness = masked_blur((fill - masked_blur(fill, smooth, 4)) ** 2, smooth**4 * ~inside, 8)
    ratios = mean_of_channels(masked_blur(change**2, inside, 8)) / (mean_of_channels(unevenness) + 1e-12)
    return np.asarray(1 - 1 / (1 + (ratios / SIGNIFICANT**2).clip(0, 100) ** 3))
