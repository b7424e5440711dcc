"""This module holds a window on its way from one step to the next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.rect import Rect
from scanmend.stages.prepare.values import ValueScale
from scanmend.stages.window import Window


class OwnedPixels(NamedTuple):
    """These are the damaged pixels whose values a window must deliver."""

    ys: Ints  # in the window
    xs: Ints
    original: Pixels
    opacity: Floats | None  # of a soft mask
    final: bool  # whether the window is at the scan's own scale
    palette: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class WindowState:
    """This holds the window that the stages see, with all that is needed to take their result back to the scan."""

    window: Window
    rect: Rect
    value_scale: ValueScale
    owned: OwnedPixels
    places: Ints | None = None  # for a mosaic, the (y, x) in the scan of each of its pixels
    registered: Flags | None = None  # the pixels that were taken from where the donor lies over them
    hidden: Flags | None = None  # if the damage is read, the owned pixels whose values the stages did not see

    def in_scan(self, positions: Ints) -> Ints:
        """Convert positions, which have (y, x) along their last axis, from the window to the scan. −1 stays −1."""
        if self.places is None:
            return np.where(positions >= 0, positions + np.array(self.rect[:2], np.int32), -1)
        ys, xs = (positions[..., axis].astype(int).clip(0, self.places.shape[axis] - 1) for axis in (0, 1))
        return np.where(positions >= 0, self.places[ys, xs], -1)

    def __sizeof__(self) -> int:  # a cluster moves and spills tasks by this
        return sum(layer.nbytes for layer in self.window.layers.values())


def pixels_at(pixels: Pixels, ys: Ints, xs: Ints) -> Pixels:
    """Return `pixels[ys, xs]`, in a fraction of the time."""
    return pixels.reshape(-1, *pixels.shape[2:]).take(ys * np.int64(pixels.shape[1]) + xs, axis=0)
