"""The damage and the protected areas at one moment. The overlay, the preview and Save all read these same rasters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scanmend.arrays import Flags, Ints, Pixels
from scanmend.editor.cache import Cache
from scanmend.editor.strokes.actions import Ink
from scanmend.editor.strokes.history import Layer
from scanmend.editor.strokes.shapes import TILE, Index, Runs, tile_rect
from scanmend.engine.rasters import Raster, has_nan
from scanmend.graphs.plan.damage_map import CELL, count_cells
from scanmend.graphs.plan.references import NO_COPIES
from scanmend.rect import Rect


class Counts(NamedTuple):
    """Pixels in each of a tile's cells, or None if there are none at all."""

    damaged: Pixels | None
    protected: Pixels | None

    def size(self) -> int:
        return sum(cells.nbytes for cells in self if cells is not None)


@dataclass(frozen=True)
class MaskCaches:
    """They outlive the moment, since a stroke changes few tiles."""

    inks: Cache[Pixels] = field(default_factory=lambda: Cache(48, lambda ink: ink.nbytes))
    counts: Cache[Counts] = field(default_factory=lambda: Cache(64, Counts.size))
    copies: Cache[Ints] = field(default_factory=lambda: Cache(16, lambda runs: runs.nbytes))


class Computed(Raster):
    """A raster of this process alone."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, token: str, function: Callable[[Rect], Pixels]) -> None:
        self.shape, self.dtype, self.token, self.function = shape, np.dtype(dtype), token, function

    def read(self, rect: Rect) -> Pixels:
        return self.function(rect)


@dataclass(frozen=True, eq=False)
class Masks:
    """It never changes, so threads may read it while the user paints on."""

    scan: Raster
    dtype: np.dtype[Any]  # float32 if the mask is soft
    under: tuple[Raster, ...]  # the given and the detected mask, which the strokes lie over
    detection: str  # the name of the detected mask's file, if any
    layers: dict[Index, Layer]
    caches: MaskCaches
    no_data: Raster | None = None  # `restore` never copies from it, so it counts as protected

    @property
    def whole(self) -> Rect:
        return Rect.of(self.scan.shape)

    def damage(self, rect: Rect) -> Pixels:
        mask = np.zeros(rect.shape, self.dtype)
        for raster in self.under:
            np.maximum(mask, raster.read(rect), out=mask)
        for place, ink in self._inks(rect):
            np.copyto(mask[place], (ink == Ink.MARK.value) | (ink == Ink.COPY.value), where=ink != 0)
        if self.scan.dtype.kind == "f":  # `restore` fills NaN whatever the mask says
            mask[has_nan(self.scan.read(rect))] = 1
        return mask

    def protected(self, rect: Rect) -> Flags:
        flags = np.zeros(rect.shape, bool)
        for place, ink in self._inks(rect):
            flags[place] = ink == Ink.PROTECT.value
        return flags | self.no_data.read(rect) if self.no_data else flags

    def copies(self, rect: Rect) -> Ints:
        """The runs of pixels that are to be copied, with their offsets, in all tiles under the rectangle."""
        under = [index for index in self.tiles(rect) if index in self.layers and self.layers[index].step.copies]
        found = [self.caches.copies.get(self.version(index), partial(self._copies, index)) for index in under]
        return np.concatenate([NO_COPIES, *found])

    def tiles(self, rect: Rect) -> list[Index]:
        """Those under the rectangle in which anything may be marked."""
        grid = (rect & self.whole).reduced(TILE)
        if self.under or self.no_data or self.scan.dtype.kind == "f":
            return [index for index, _ in grid.tiles(1, 1)]
        if grid.area < len(self.layers):
            return [index for index, _ in grid.tiles(1, 1) if index in self.layers]
        return sorted((y, x) for y, x in self.layers if grid.top <= y < grid.bottom and grid.left <= x < grid.right)

    def version(self, index: Index) -> tuple[Index, str, str]:
        """Equal at two moments only if the tile's masks are."""
        return index, self.detection, self.layers[index].step.digest if index in self.layers else ""

    def is_counted(self, index: Index) -> bool:
        return self.caches.counts.peek(self.version(index)) is not None

    def counts(self, index: Index) -> Counts:
        def count() -> Counts:
            damage = self.damage(rect := tile_rect(index, self.whole))
            return Counts(count_cells(damage, rect), count_cells(self.protected(rect) & (damage == 0), rect))

        return self.caches.counts.get(self.version(index), count)

    def cells(self, cells: Rect, *, protected: bool = False) -> Pixels:
        """The damaged or the protected pixels in each cell of a rectangle of cells."""
        result = np.zeros(cells.shape, np.uint16)
        for index in self.tiles(cells.scaled(CELL)):
            if (part := self.counts(index)[protected]) is not None:
                own = tile_rect(index, self.whole).reduced(CELL)
                result[(own & cells).within(cells)] = part[(own & cells).within(own)]
        return result

    def _copies(self, index: Index) -> Ints:
        rect, left, found = tile_rect(index, self.whole), self._ink(index) == Ink.COPY.value, [NO_COPIES]
        layer: Layer | None = self.layers[index]
        while layer and left.any():
            if (action := layer.step.action).ink is Ink.COPY and action.shape:
                runs = Runs.of([(rect, own := left & action.shape.covers(rect))]).runs
                found.append(np.column_stack([runs, np.tile(action.offset, (len(runs), 1))]))
                left &= ~own
            layer = layer.below
        return np.concatenate(found)

    def _inks(self, rect: Rect) -> Iterator[tuple[tuple[slice, slice], Pixels]]:
        for index, tile in rect.tiles(TILE, TILE):
            if index in self.layers:
                yield (tile & rect).within(rect), self._ink(index)[(tile & rect).within(tile)]

    def _ink(self, index: Index) -> Pixels:
        """Paint on from the newest state of the tile that is still at hand."""
        top, rect, missing, earlier = self.layers[index], tile_rect(index, self.whole), [], None
        layer: Layer | None = top
        while layer and (earlier := self.caches.inks.peek((index, layer.step.digest))) is None:
            missing.append(layer.step.action)
            layer = layer.below
        if earlier is not None and not missing:
            return earlier
        ink = np.zeros(rect.shape, np.uint8) if earlier is None else earlier.copy()
        for action in reversed(missing):
            assert action.shape is not None
            covered = action.shape.covers(rect)
            # A detection erases the marks that were dropped before it, but never a stroke.
            ink[covered & (ink == 0) if action.kind == "detect" else covered] = action.ink
        self.caches.inks.put((index, top.step.digest), ink)
        return ink
