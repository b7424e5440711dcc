"""Counting the damage in each cell of a coarse grid."""

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from scanmend.arrays import Pixels
from scanmend.engine import parts
from scanmend.engine.rasters import InMemory, Raster, chunk_rects, compute, raster_behind, raster_key
from scanmend.rect import Rect

CELL = 32
MOST_AHEAD = 512  # blocks of a mask that are counted before they are asked for
Counts = NDArray[np.uint16]


@dataclass(frozen=True, eq=False)
class DamageMap:
    shape: tuple[int, int]  # of the scan
    counts: Counts  # damaged pixels in each CELL × CELL cell

    @property
    def damaged(self) -> int:
        return int(self.counts.sum(dtype=np.int64))

    @property
    def share(self) -> float:
        """Of the pixels that are damaged."""
        return self.damaged / (self.shape[0] * self.shape[1])

    def crop(self, cells: Rect) -> "DamageMap":
        """The map of these cells, as if they were a scan of their own."""
        return DamageMap((cells.scaled(CELL) & Rect.of(self.shape)).shape, self.counts[cells.slices])

    def areas(self) -> Counts:
        """Pixels in each cell; those of the last row and column may be cut short."""
        heights, widths = (np.minimum(CELL, side - np.arange(0, side, CELL)).astype(np.uint16) for side in self.shape)
        return np.outer(heights, widths)


class LazyDamageMap:
    """The map of a stored mask. Each block is counted when it is first needed, and its counts are kept compressed."""

    def __init__(self, mask: da.Array) -> None:
        self.mask, self.shape, side = mask, mask.shape, 2 * parts.block_side(mask.shape)
        height, width = (-(-max(side // size, 1) * int(size) // CELL) for size in mask.chunksize)
        self.block, self.grid = (int(height), int(width)), Rect.of(mask.shape).reduced(CELL)
        self.counted: dict[Rect, bytes | None] = {}

    def crop(self, cells: Rect) -> DamageMap:
        wanted = [block & self.grid for _, block in cells.tiles(*self.block)]
        if missing := [block for block in wanted if block not in self.counted]:
            self._count(missing)
        counts = np.zeros(cells.shape, np.uint16)
        for block in wanted:
            if data := self.counted[block]:
                own = np.frombuffer(zlib.decompress(data), np.uint16).reshape(block.shape)
                counts[(block & cells).within(cells)] = own[(block & cells).within(block)]
        return DamageMap((cells.scaled(CELL) & Rect.of(self.shape)).shape, counts)

    def _count(self, missing: list[Rect]) -> None:
        """Reading ahead saves round trips to a busy cluster. It starts small, so that the first part begins soon."""
        others = (block for block in parts.cut(self.grid, self.block) if block not in self.counted)
        batch = list(dict.fromkeys([*missing, *itertools.islice(others, min(len(self.counted), MOST_AHEAD))]))
        name, raster = f"damage_map-{self.mask.name}", TaskRef(raster_key(self.mask.name))
        tasks = [Task((name, *block), _compressed_counts, raster, block) for block in batch]
        self.counted.update(zip(batch, compute(self.mask, tasks), strict=True))


def lazy_damage_map(mask: da.Array) -> DamageMap | LazyDamageMap:
    """Of a (y, x) mask, in which non-zero marks damage. Only a stored one can be left until later."""
    if isinstance(raster := raster_behind(mask), InMemory):
        return DamageMap(mask.shape, count_raster(raster, Rect.of(mask.shape).reduced(CELL)))
    if raster is not None:
        return LazyDamageMap(mask)
    name, chunks = f"damage_map-{mask.name}", list(chunk_rects(mask.chunks))
    tasks = [Task((name, *index), count_cells, TaskRef((mask.name, *index)), rect) for index, rect in chunks]
    counts = np.zeros(Rect.of(mask.shape).reduced(CELL).shape, np.uint16)
    for (_, rect), part in zip(chunks, compute(mask, tasks), strict=True):
        if part is not None:
            counts[rect.reduced(CELL).slices] += part
    return DamageMap(mask.shape, counts)


def map_damage(mask: da.Array) -> DamageMap:
    """One streaming pass over the mask."""
    return whole_of(lazy_damage_map(mask))


def whole_of(damage: DamageMap | LazyDamageMap) -> DamageMap:
    return damage.crop(Rect.of(damage.shape).reduced(CELL))


def squares_of(damage: DamageMap | LazyDamageMap) -> Iterator[DamageMap]:
    """The map a square at a time, so that a question about it may end early, and needs little memory."""
    return map(damage.crop, parts.cut(Rect.of(damage.shape).reduced(CELL), (parts.PART // CELL,) * 2))


def count_raster(mask: Raster, cells: Rect) -> Counts:
    counts = np.zeros(cells.shape, np.uint16)
    for rect in parts.cut(cells.scaled(CELL) & Rect.of(mask.shape), mask.chunk_shape):
        if (part := count_cells(mask.read(rect), rect)) is not None:
            counts[rect.reduced(CELL).within(cells)] += part
    return counts


def count_cells(block: Pixels, rect: Rect) -> Counts | None:
    """The damage of one chunk in each cell that it touches, or None if it is clean."""
    if not block.any():
        return None
    cells = rect.reduced(CELL)
    padded = np.zeros(cells.scaled(CELL).shape, np.bool_)
    np.not_equal(block.view(np.uint8) if block.dtype == bool else block, 0, out=padded[rect.within(cells.scaled(CELL))])
    columns = padded.view(np.uint8).reshape(cells.shape[0], CELL, -1).sum(axis=1, dtype=np.uint8)
    return np.asarray(columns.reshape(*cells.shape, CELL).sum(axis=2, dtype=np.uint16))


def _compressed_counts(mask: Raster, cells: Rect) -> bytes | None:
    counts = count_raster(mask, cells)
    return zlib.compress(counts.tobytes(), 1) if counts.any() else None
