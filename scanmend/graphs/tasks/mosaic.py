"""Laying pixels from elsewhere below a window, so that the stages see one picture to copy from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Ints, Pixels
from scanmend.rect import Rect

BLOCK, APRON = 96, 16
SLOT = BLOCK + 2 * APRON


class Part(NamedTuple):
    """A rectangle of a mosaic."""

    colours: Pixels
    unknown: Flags
    source: Flags
    borrowed: Flags  # from the donor, or from where the user said to copy
    places: Ints  # the (y, x) in the scan of each pixel, or −1


class Mosaic:
    """Bands, one below the other, of which the first is the window."""

    def __init__(self, window: Part) -> None:
        self.window, self.bands = window, list[Part]()
        self.width = -(-window.source.shape[1] // SLOT) * SLOT
        self.add(window)

    @property
    def height(self) -> int:
        return sum(len(band.source) for band in self.bands)

    def add(self, part: Part) -> int:
        """Lay a part of the window's size, none of whose colours is unknown, and give its top."""
        top, (height, width) = self.height, part.source.shape
        room = [(0, -height % APRON + APRON), (0, self.width - width)]
        # The gutter repeats the border, which is what a patch that hangs over it should see.
        colours = np.pad(part.colours, [*room, (0, 0)], "edge")
        unknown, source, borrowed = (np.pad(flags, room) for flags in part[1:4])
        places = np.pad(part.places, [*room, (0, 0)], constant_values=-1)
        self.bands.append(Part(colours, unknown, source, borrowed, places))
        return top

    def add_blocks(self, blocks: Sequence[tuple[Part, tuple[slice, slice]]]) -> Ints:
        """Lay each block at its place in a slot of its own, and give the slots' corners."""
        across, top, first = self.width // SLOT, self.height, self.bands[0].colours[0, 0]
        corners = np.stack(np.divmod(np.arange(len(blocks)), across), axis=1) * SLOT
        shape = -(-len(blocks) // across) * SLOT, self.width
        unknown, source, borrowed = np.zeros((3, *shape), bool)
        band = Part(
            np.tile(first, (1, shape[1], 1)).repeat(shape[0], axis=0),
            unknown,
            source,
            borrowed,
            np.full((*shape, 2), -1, np.int32),
        )
        for (block, at), (y, x) in zip(blocks, corners.tolist(), strict=True):
            for plane, values in zip(band, block, strict=True):
                plane[y : y + SLOT, x : x + SLOT][at] = values
        self.bands.append(band)
        return np.asarray(corners + np.array([top, 0]))

    def joined(self) -> Part:
        return Part(*map(np.concatenate, zip(*self.bands, strict=True)))


def slot_of(row: int, column: int) -> Rect:
    """A block with its apron, in the picture that it is taken from."""
    return Rect(row, column, row + 1, column + 1).scaled(BLOCK).grown(APRON)


def coordinates(rect: Rect) -> Ints:
    result = np.empty((*rect.shape, 2), np.int32)
    result[..., 0], result[..., 1] = np.ogrid[rect.slices]
    return result
