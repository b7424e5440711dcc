"""This module computes the masks of damage, stains and protection from the strokes, for the page and for Save."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scanmend.arrays import Flags, Ints, Pixels, marked
from scanmend.editor.strokes.actions import Action, Ink
from scanmend.editor.strokes.history import TileSteps
from scanmend.editor.strokes.shapes import TILE, Index, Runs, tile_rect
from scanmend.engine.cache import Cache
from scanmend.engine.rasters import Raster, has_nan, raster_behind
from scanmend.graphs.plan.damage_map import CELL, count_cells
from scanmend.graphs.plan.references import NO_COPIES
from scanmend.rect import Rect

# The overlay shows each pixel as one of these. Where several pixels are reduced to one, the highest wins.
CLEAN, STAINED, PROTECTED, DAMAGED = range(4)


class CellCounts(NamedTuple):
    """This counts the damaged and the protected pixels in each cell of a tile. None means that there are none."""

    damaged: Pixels | None
    protected: Pixels | None
    overlay: Pixels | None  # what the overlay shows for each cell

    def size(self) -> int:
        return sum(cells.nbytes for cells in self if cells is not None)


@dataclass(frozen=True)
class MaskCaches:
    """These caches keep each tile's results between actions, because a stroke changes only a few tiles."""

    inks: Cache[Pixels] = field(default_factory=lambda: Cache(64, lambda ink: ink.nbytes))
    counts: Cache[CellCounts] = field(default_factory=lambda: Cache(64, CellCounts.size))
    copies: Cache[Ints] = field(default_factory=lambda: Cache(16, lambda runs: runs.nbytes))


class Computed(Raster):
    """This raster calls a function for each rectangle. It cannot be sent to another process."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, token: str, function: Callable[[Rect], Pixels]) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.token = token
        self.function = function

    def read(self, rect: Rect) -> Pixels:
        return self.function(rect)


def raster_of(array: xr.DataArray) -> Raster:
    raster = raster_behind(array.data)
    assert raster is not None, "whatever is opened from a file has a raster"
    return raster


@dataclass(frozen=True, eq=False)
class Masks:
    """These are the masks after one action. They never change, so threads may read them while the user paints."""

    scan: Raster
    dtype: np.dtype[Any]  # float32 if the mask is soft
    under: tuple[Raster, ...]  # the given and the detected mask, which the strokes lie over
    detection: str  # changes with the detected mask
    tile_steps: dict[Index, TileSteps]
    caches: MaskCaches
    no_data: Raster | None = None  # `restore` never copies from it, so it counts as protected
    kept: Raster | None = None  # from a protection file; it is never damage, but may be copied from
    given_stains: Raster | None = None
    has_stains: bool = False  # whether any were given or painted

    @property
    def whole(self) -> Rect:
        return Rect.of(self.scan.shape)

    def damage(self, rect: Rect) -> Pixels:
        mask = np.zeros(rect.shape, self.dtype)
        for raster in self.under:
            np.maximum(mask, raster.read(rect), out=mask)
        for place, (ink, _) in self._inks(rect):
            np.copyto(mask[place], (ink == Ink.MARK.value) | (ink == Ink.COPY.value), where=ink != 0)
        if self.kept:
            mask[marked(self.kept.read(rect))] = 0
        if self.scan.dtype.kind == "f":  # `restore` fills NaN whatever the mask says
            mask[has_nan(self.scan.read(rect))] = 1
        return mask

    def protected(self, rect: Rect) -> Flags:
        flags = np.zeros(rect.shape, bool)
        for place, (ink, _) in self._inks(rect):
            flags[place] = ink == Ink.PROTECT.value
        return flags | self.no_data.read(rect) if self.no_data else flags

    def stains(self, rect: Rect) -> Flags:
        flags = self._unpainted_stains(rect)
        for place, (_, ink) in self._inks(rect):
            np.copyto(flags[place], ink == Ink.STAIN.value, where=ink != 0)
        return flags & ~marked(self.kept.read(rect)) if self.kept else flags

    @cached_property
    def changes_stains(self) -> bool:
        """This tells whether the strokes add to the given stains, or take from them."""
        rects = (tile_rect(index, self.whole) for index in self.tile_steps if self.has_stains)
        return any((self.stains(rect) != self._unpainted_stains(rect)).any() for rect in rects)

    @cached_property
    def for_lifting(self) -> "LiftingMasks":
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        own["detection"] = f"lifting {self.detection}"  # which keeps the cached counts apart
        return LiftingMasks(**own)

    def overlay(self, rect: Rect) -> Pixels:
        """Return what the overlay shows for each pixel."""
        protected = self.protected(rect) | marked(self.kept.read(rect)) if self.kept else self.protected(rect)
        codes = protected * np.uint8(PROTECTED)
        if self.has_stains:
            np.maximum(codes, self.stains(rect) * np.uint8(STAINED), out=codes)
        return np.where(self.damage(rect), np.uint8(DAMAGED), codes)

    def copies(self, rect: Rect) -> Ints:
        """Return the runs of pixels to be copied, each with its offset, in all tiles that the rectangle touches."""
        under = [index for index in self.tiles(rect) if index in self.tile_steps and self.tile_steps[index].step.copies]
        found = [self.caches.copies.get(self.version(index), partial(self._copies, index)) for index in under]
        return np.concatenate([NO_COPIES, *found])

    def tiles(self, rect: Rect) -> list[Index]:
        """Return the tiles that the rectangle touches, except those in which nothing can be marked."""
        grid = (rect & self.whole).reduced(TILE)
        if self.under or self.given_stains or self.no_data or self.kept or self.scan.dtype.kind == "f":
            return [index for index, _ in grid.tiles(1, 1)]
        if grid.area < len(self.tile_steps):
            return [index for index, _ in grid.tiles(1, 1) if index in self.tile_steps]
        return sorted((y, x) for y, x in self.tile_steps if grid.top <= y < grid.bottom and grid.left <= x < grid.right)

    def version(self, index: Index) -> tuple[Index, str, str]:
        """Return a cache key for a tile, which changes whenever the tile's masks do."""
        return index, self.detection, self.tile_steps[index].step.digest if index in self.tile_steps else ""

    def is_counted(self, index: Index) -> bool:
        return self.caches.counts.peek(self.version(index)) is not None

    def counts(self, index: Index) -> CellCounts:
        def count() -> CellCounts:
            overlay = self.overlay(rect := tile_rect(index, self.whole))
            if not overlay.any():
                return CellCounts(None, None, None)
            damage = overlay == DAMAGED
            protected = self.protected(rect) & ~damage
            return CellCounts(count_cells(damage, rect), count_cells(protected, rect), highest(overlay, CELL))

        return self.caches.counts.get(self.version(index), count)

    def cells(self, cells: Rect, *, protected: bool = False) -> Pixels:
        """Count the damaged or the protected pixels in each cell of a rectangle, which is given in cells."""
        result = np.zeros(cells.shape, np.uint16)
        for index in self.tiles(cells.scaled(CELL)):
            if (part := self.counts(index)[protected]) is not None:
                own = tile_rect(index, self.whole).reduced(CELL)
                result[(own & cells).within(cells)] = part[(own & cells).within(own)]
        return result

    def _unpainted_stains(self, rect: Rect) -> Flags:
        flags = marked(self.given_stains.read(rect)) if self.given_stains else np.zeros(rect.shape, bool)
        return flags & ~marked(self.kept.read(rect)) if self.kept else flags

    def _copies(self, index: Index) -> Ints:
        rect = tile_rect(index, self.whole)
        left = self._ink(index)[0] == Ink.COPY.value
        found = [NO_COPIES]
        steps: TileSteps | None = self.tile_steps[index]
        while steps and left.any():
            if (action := steps.step.action).ink is Ink.COPY and action.shape:
                runs = Runs.of([(rect, own := left & action.shape.covers(rect))]).runs
                found.append(np.column_stack([runs, np.tile(action.offset, (len(runs), 1))]))
                left &= ~own
            steps = steps.earlier
        return np.concatenate(found)

    def _inks(self, rect: Rect) -> Iterator[tuple[tuple[slice, slice], Pixels]]:
        for index, tile in rect.tiles(TILE, TILE):
            if index in self.tile_steps:
                yield (tile & rect).within(rect), self._ink(index)[:, *(tile & rect).within(tile)]

    def _ink(self, index: Index) -> Pixels:
        """Return a tile's ink, in one plane for the damage and one for the stains.

        The later strokes are painted over the newest version of it that is in the cache.
        """
        top = self.tile_steps[index]
        rect = tile_rect(index, self.whole)
        missing = []
        earlier = None
        steps: TileSteps | None = top
        while steps and (earlier := self.caches.inks.peek((index, steps.step.digest))) is None:
            missing.append(steps.step.action)
            steps = steps.earlier
        if earlier is not None and not missing:
            return earlier
        ink = np.zeros((2, *rect.shape), np.uint8) if earlier is None else earlier.copy()
        for action in reversed(missing):
            assert action.shape is not None
            _paint(ink, action, action.shape.covers(rect))
        self.caches.inks.put((index, top.step.digest), ink)
        return ink


class LiftingMasks(Masks):
    """These are the masks as the lifting takes them: the stains are its damage, and the holes are excluded."""

    def damage(self, rect: Rect) -> Pixels:
        return self.stains(rect).astype(self.dtype, copy=False)

    def protected(self, rect: Rect) -> Flags:
        return super().protected(rect) | marked(super().damage(rect))


def _paint(ink: Pixels, action: Action, covered: Flags) -> None:
    damage, stains = ink
    if action.ink in (Ink.STAIN, Ink.UNSTAIN):
        stains[covered] = action.ink
        if action.ink is Ink.STAIN:
            damage[covered & (damage == Ink.PROTECT.value)] = Ink.ERASE
        return
    # A detection erases the marks that were dropped before it, but never a stroke.
    damage[covered & (damage == 0) if action.kind == "detect" else covered] = action.ink
    if action.kind in ("brush", "lasso") and action.ink in (Ink.ERASE, Ink.PROTECT):
        stains[covered] = Ink.UNSTAIN


def highest(codes: Pixels, factor: int) -> Pixels:
    """Reduce an array to the highest value in each square of `factor` pixels."""
    for _ in range(2 if factor > 1 else 0):
        codes = np.pad(codes, [(0, -len(codes) % factor), (0, 0)])
        codes = np.ascontiguousarray(codes.reshape(-1, factor, codes.shape[1]).max(axis=1).T)
    return codes
