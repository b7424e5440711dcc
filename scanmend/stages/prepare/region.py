"""This module holds a rectangle of the scan with its masks, and reduces it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Pixels
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means

READ_SIDE = 1024  # a reduced rectangle is read in squares of about this side, since it may stand for a huge area


class Region(NamedTuple):
    """A region is a rectangle of the scan. The caller may change every array but `mask`."""

    colours: Pixels
    mask: Pixels  # as it was given
    unknown: Flags  # damaged, excluded, transparent or not a number
    source: Flags  # known, and allowed to be copied


def reduced(read: Callable[[Rect], Region], rect: Rect, scale: int, limits: Rect, channels: int) -> Region:
    """Read a rectangle of a picture that is reduced `scale` times. Each pixel is the mean of the known ones in it."""
    sums = np.zeros((*rect.shape, channels + 2))
    whole = rect.scaled(scale) & limits
    for _, square in whole.tiles(read_side(scale), read_side(scale)):
        sums[(square & whole).reduced(scale).within(rect)] = _means(read(square & whole), scale)
    known = sums[..., -2]
    colours = sums[..., :-2] / np.maximum(known, 1e-30)[..., None]
    return Region(colours, known == 0, known == 0, sums[..., -1] > 0.75)


def read_side(scale: int) -> int:
    """Round `READ_SIDE` up to a whole number of reduced pixels."""
    return -(-READ_SIDE // scale) * scale


def _means(region: Region, scale: int) -> Pixels:
    """Reduce the known colours, the flags of known pixels and the flags of sources, as the channels of one array."""
    region.colours.reshape(region.unknown.size, -1)[np.flatnonzero(region.unknown)] = 0
    planes = region.colours, ~region.unknown[..., None], region.source[..., None]
    return np.concatenate([block_means(plane.astype(np.float32), scale) for plane in planes], axis=2)
