"""The references as a window's task sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from scanmend.arrays import Floats, Ints, marked
from scanmend.engine.rasters import Raster
from scanmend.graphs.plan.references import Layout
from scanmend.graphs.tasks.values import opacity_of
from scanmend.graphs.tasks.view import Region, View, reduced
from scanmend.rect import Rect
from scanmend.stages.reference.piece import Piece
from scanmend.stages.reference.tone import ToneCurves, shared

MARGIN = 16  # pixels of a window by which a donor or a source to copy is read beyond it
P = TypeVar("P")
V = TypeVar("V")


class Registration(NamedTuple):
    """How a donor that shows the scan's scene lies over it."""

    transform: Floats
    curves: ToneCurves


@dataclass(frozen=True, eq=False)
class Reads:
    """What one window needs of the references. Rectangles are in each picture's own pixels, and None for nothing."""

    shape: tuple[int, int]  # of the scan
    copies: Ints
    guide_layout: Layout | None = None
    donor_layout: Layout | None = None
    registration: Registration | None = None
    guide: Rect | None = None
    donor: Rect | None = None  # where it lies over the window
    texture: Rect | None = None  # the part of the donor that is offered to copy from
    sources: Rect | None = None  # of the copies, in the scan

    def views(
        self, guide: P | None, donor: P | None, view: Callable[[P, Layout, Rect], V]
    ) -> tuple[V | None, V | None, V | None]:
        """For `guide`, `donor` and `texture`, in whatever form the caller has the pictures."""

        def of(picture: P | None, layout: Layout | None, rect: Rect | None) -> V | None:
            return view(picture, layout, rect) if picture and layout and rect else None

        registered, texture = (of(donor, self.donor_layout, rect) for rect in (self.donor, self.texture))
        return of(guide, self.guide_layout, self.guide), registered, texture


class ReferenceView(NamedTuple):
    raster: Raster
    layout: Layout
    limits: Rect

    def read(self, rect: Rect, scale: int) -> Piece:
        """In the scan's range of values. A pixel that is mostly transparent, or not a number, is not valid."""
        region = self._read(rect) if scale == 1 else reduced(self._read, rect, scale, self.limits, self.layout.channels)
        return Piece(region.colours.astype(np.float32, copy=False), region.source, rect, scale)

    def _read(self, rect: Rect) -> Region:
        pixels, (_, wanted, alpha, channels, gain) = self.raster.read(rect), self.layout
        pixels = marked(pixels) if pixels.dtype == bool else pixels
        colours = pixels[..., list(wanted)].astype(np.float32)
        valid = np.asarray(np.isfinite(colours).all(axis=2))
        if alpha is not None:
            valid &= opacity_of(pixels[..., alpha]) >= 0.5
        colours[~valid] = 0
        return Region(np.ascontiguousarray(shared(colours, channels) * np.float32(gain)), ~valid, ~valid, valid)


class WindowReferences(NamedTuple):
    """Each view is None where its rectangle in `reads` is."""

    reads: Reads
    guide: ReferenceView | None
    donor: ReferenceView | None
    texture: ReferenceView | None
    sources: View | None


def read_piece(view: View | ReferenceView, rect: Rect, scale: int) -> Piece:
    """Of the scan, the pixels that may be copied are valid."""
    if isinstance(view, ReferenceView):
        return view.read(rect, scale)
    region = view.read(rect, scale)
    return Piece(np.where(region.source[..., None], region.colours, 0).astype(np.float32), region.source, rect, scale)
