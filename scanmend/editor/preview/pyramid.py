"""This module makes tiles of the scan at every power of two, in its own values, only when somebody looks at them."""

from pathlib import Path

import numpy as np

from scanmend.arrays import Flags, Pixels
from scanmend.editor.cache import Budget
from scanmend.editor.strokes.shapes import TILE, Index, tile_rect
from scanmend.engine.cache import Cache
from scanmend.engine.rasters import Raster
from scanmend.io.formats.zarr.pyramid import halved
from scanmend.io.storage.temporary import writing_temporary_files
from scanmend.rect import Rect

SPILLED = 2  # from this level up a halved tile stands for so much reading that it also goes to a temporary file


class Pyramid:
    def __init__(self, scan: Raster, stored: dict[int, Raster], folder: Path) -> None:
        self.rasters = stored | {0: scan}
        self.folder = folder
        self.whole = Rect.of(scan.shape)
        self.dtype = np.dtype(np.float32) if scan.dtype == bool else scan.dtype
        self.top = ((max(self.whole.shape) - 1) // TILE).bit_length()  # the level at which one tile holds it all
        self.halves = Cache[Pixels](64, lambda pixels: pixels.nbytes)
        self.spilled: set[str] = set()

    def rect(self, level: int, index: Index) -> Rect:
        """Return a tile's rectangle, in pixels of its level."""
        return tile_rect(index, self.whole.reduced(2**level))

    def tile(self, level: int, index: Index, budget: Budget) -> tuple[Pixels, Flags]:
        """Return a tile's pixels, and flags of those that there was time for."""
        rect = self.rect(level, index)
        if level in self.rasters:
            return self._read(self.rasters[level], rect), np.ones(rect.shape, bool)
        pixels = np.zeros((*rect.shape, self.rasters[0].shape[2]), self.dtype)
        known = np.zeros(rect.shape, bool)
        for finer, _ in (rect.scaled(2) & self.whole.reduced(2 ** (level - 1))).tiles(TILE, TILE):
            if (half := self._half(level - 1, finer, budget)) is not None:
                place = self.rect(level - 1, finer).reduced(2).within(rect)
                pixels[place], known[place] = half
        return pixels, known

    def _half(self, level: int, index: Index, budget: Budget) -> tuple[Pixels, Flags | bool] | None:
        name = f"{level}-{index[0]}-{index[1]}.npy"
        if (kept := self.halves.peek(name)) is not None:
            return kept, True
        if name in self.spilled:
            return self.halves.get(name, lambda: np.load(self.folder / name)), True
        if budget.exceeded or (level in self.rasters and not budget.allows()):
            return None
        pixels, known = self.tile(level, index, budget)
        half = halved(pixels)
        if not known.all():
            return half, known[::2, ::2]
        self.halves.get(name, lambda: self._spill(name, half) if level >= SPILLED else half)
        return half, True

    def _spill(self, name: str, half: Pixels) -> Pixels:
        if name not in self.spilled:
            with writing_temporary_files():
                np.save(self.folder / name, half)
            self.spilled.add(name)
        return half

    def _read(self, raster: Raster, rect: Rect) -> Pixels:
        """Read from a stored level, which lacks the last row or column if its writer rounded down."""
        height, width = raster.shape[:2]
        there = Rect(min(rect.top, height - 1), min(rect.left, width - 1), rect.bottom, rect.right) & Rect.of(
            raster.shape
        )
        pixels = raster.read(there)
        if there.shape != rect.shape:
            pixels = np.pad(
                pixels, [*((0, a - b) for a, b in zip(rect.shape, there.shape, strict=True)), (0, 0)], "edge"
            )
        return finite(pixels).astype(self.dtype, copy=False)


def finite(pixels: Pixels) -> Pixels:
    return np.nan_to_num(pixels, posinf=0, neginf=0) if pixels.dtype.kind == "f" else pixels
