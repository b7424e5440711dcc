"""A fill is the result of one window, which is all that passes from it to other windows and to the output."""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Ints, Pixels
from scanmend.rect import Rect

IN_DONOR = 96 * 2**23  # is added to the y of a source that lies in the donor, and is a multiple of an exemplar's side
REGISTERED = -2  # is the source of a pixel that was taken from where the donor lies over it


class Fill(NamedTuple):
    """A fill has new values, in the scan's dtype, for some pixels of the scan."""

    ys: Ints
    xs: Ints
    values: Pixels  # (pixel, colour channel)
    sources: Ints | None = None  # (pixel, 2); only on a reduced scan, whose values are floats

    def within(self, rect: Rect) -> "Fill":
        """Return the pixels inside a rectangle, in that rectangle's coordinates."""
        inside = (self.ys >= rect.top) & (self.ys < rect.bottom) & (self.xs >= rect.left) & (self.xs < rect.right)
        at = slice(None) if inside.all() else np.flatnonzero(inside)
        sources = None if self.sources is None else self.sources[at]
        return Fill(self.ys[at] - rect.top, self.xs[at] - rect.left, self.values[at], sources)
