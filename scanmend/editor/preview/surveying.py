"""Surveying the guide and the donor as Save will, without reading again what a stroke left alone."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import dask.array as da

from scanmend.editor.strokes.masks import Computed, Masks
from scanmend.engine.cache import Cache
from scanmend.engine.rasters import Raster, raster_behind
from scanmend.graphs.construct.pictures import Picture, Wanted
from scanmend.graphs.construct.survey import Survey, take_survey
from scanmend.graphs.plan.damage_map import CELL, DamageMap
from scanmend.graphs.plan.references import Layout, Reference, References
from scanmend.graphs.tasks.reference import Reads, ReferenceView, WindowReferences, read_piece
from scanmend.graphs.tasks.view import View
from scanmend.rect import Rect
from scanmend.stages.reference.piece import Piece


class Surveyor:
    """It outlives the moment."""

    def __init__(self, references: References) -> None:
        self.references = references
        self.pieces = Cache[Piece](96, lambda piece: piece.values.nbytes + piece.valid.nbytes)

    def survey(
        self, masks: Masks, view: Callable[[Rect], View], version: Callable[[Rect], str], borrows: bool
    ) -> Survey:
        """`version` stands for the masks in a rectangle."""

        def opened(reference: Reference, layout: Layout) -> Picture:
            return self._picture(layout.shape, partial(_view, reference, layout), lambda _: (reference.name, layout))

        def damage() -> DamageMap:
            return DamageMap(masks.whole.shape, masks.cells(masks.whole.reduced(CELL)))

        return take_survey(self._picture(masks.whole.shape, view, version), self.references, opened, damage, borrows)

    def window_references(self, reads: Reads, view: Callable[[Rect], View]) -> WindowReferences:
        views = reads.views(self.references.guide, self.references.donor, _view)
        return WindowReferences(reads, *views, reads.sources and view(reads.sources))

    def _picture(
        self, shape: tuple[int, int], view: Callable[[Rect], View | ReferenceView], version: Callable[[Rect], Hashable]
    ) -> Picture:
        def read(rect: Rect, scale: int) -> Piece:
            full = rect.scaled(scale) & Rect.of(shape)
            return self.pieces.get((rect, scale, version(full)), lambda: read_piece(view(full), rect, scale))

        def read_tiles(wanted: Sequence[Wanted]) -> list[Piece]:
            return [read(*each) for each in wanted]

        return Picture(shape, read_tiles)


def _view(reference: Reference, layout: Layout, limits: Rect) -> ReferenceView:
    return ReferenceView(_raster(reference.pixels), layout, limits)


def _raster(pixels: da.Array) -> Raster:
    """A file with a no-data value is no plain raster any more."""
    return raster_behind(pixels) or Computed(
        pixels.shape, pixels.dtype, pixels.name, lambda rect: pixels[rect.slices].compute(scheduler="synchronous")
    )
