"""This module lays pixels from elsewhere below a window, so that the stages see one picture to copy from.

Those pixels come as exemplars, which are squares on a regular grid over the scan or the donor. Each is laid with a
border of its surroundings, so that a patch near its edge is whole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Ints, Pixels
from scanmend.rect import Rect

EXEMPLAR_SIDE = 96
BORDER = 16
SLOT_SIDE = EXEMPLAR_SIDE + 2 * BORDER  # the room that one exemplar takes in a mosaic


class MosaicPixels(NamedTuple):
    """This is a rectangle of a mosaic."""

    colours: Pixels
    unknown: Flags
    source: Flags
    borrowed: Flags  # from the donor, or from where the user said to copy
    places: Ints  # the (y, x) in the scan of each pixel, or −1


class Exemplar(NamedTuple):
    pixels: MosaicPixels
    at: tuple[slice, slice]  # in its slot, which it does not fill at the edge of a picture


class Mosaic:
    """A mosaic is made of bands of pixels, one below the other, of which the first is the window."""

    def __init__(self, window: MosaicPixels) -> None:
        self.window = window
        self.bands: list[MosaicPixels] = []
        self.width = -(-window.source.shape[1] // SLOT_SIDE) * SLOT_SIDE
        self.add(window)

    @property
    def height(self) -> int:
        return sum(len(band.source) for band in self.bands)

    def add(self, pixels: MosaicPixels) -> int:
        """Add a band of the window's size, none of whose colours is unknown, and return the y of its top."""
        top = self.height
        height, width = pixels.source.shape
        room = [(0, -height % BORDER + BORDER), (0, self.width - width)]
        # The gutter repeats the edge, which is what a patch that hangs over it should see.
        colours = np.pad(pixels.colours, [*room, (0, 0)], "edge")
        unknown, source, borrowed = (np.pad(flags, room) for flags in pixels[1:4])
        places = np.pad(pixels.places, [*room, (0, 0)], constant_values=-1)
        self.bands.append(MosaicPixels(colours, unknown, source, borrowed, places))
        return top

    def add_exemplars(self, exemplars: Sequence[Exemplar]) -> Ints:
        """Add a band with a slot for each exemplar, and return the (y, x) of each slot's corner."""
        top = self.height
        across = self.width // SLOT_SIDE
        corners = np.stack(np.divmod(np.arange(len(exemplars)), across), axis=1) * SLOT_SIDE
        shape = -(-len(exemplars) // across) * SLOT_SIDE, self.width
        colours = np.tile(self.bands[0].colours[0, 0], (1, shape[1], 1)).repeat(shape[0], axis=0)
        unknown, source, borrowed = np.zeros((3, *shape), bool)
        band = MosaicPixels(colours, unknown, source, borrowed, np.full((*shape, 2), -1, np.int32))
        for (pixels, at), (y, x) in zip(exemplars, corners.tolist(), strict=True):
            for plane, values in zip(band, pixels, strict=True):
                plane[y : y + SLOT_SIDE, x : x + SLOT_SIDE][at] = values
        self.bands.append(band)
        return np.asarray(corners + np.array([top, 0]))

    def joined(self) -> MosaicPixels:
        """Return all bands as one rectangle, whose colours are a copy. A window that is alone gets no gutter."""
        if len(self.bands) == 1:
            return self.window._replace(colours=self.window.colours.copy())
        return MosaicPixels(*map(np.concatenate, zip(*self.bands, strict=True)))


def exemplar_rect(row: int, column: int) -> Rect:
    """Return the rectangle of an exemplar with its border, in the picture that it is taken from."""
    return Rect(row, column, row + 1, column + 1).scaled(EXEMPLAR_SIDE).grown(BORDER)


def coordinates(rect: Rect) -> Ints:
    """Return the (y, x) of each pixel of a rectangle."""
    result = np.empty((*rect.shape, 2), np.int32)
    result[..., 0], result[..., 1] = np.ogrid[rect.slices]
    return result
