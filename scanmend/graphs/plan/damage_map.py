"""This module counts the damaged pixels in each cell of a coarse grid."""

import itertools
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from scanmend.arrays import Flags, Pixels
from scanmend.engine import parts
from scanmend.engine.rasters import InMemory, Raster, chunk_rects, compute, raster_behind, raster_key
from scanmend.errors import InputError
from scanmend.rect import Rect

CELL = 32
MOST_AHEAD = 512  # blocks of a mask that are counted before they are asked for
Counts = NDArray[np.uint16]


class Damage(ABC):
    """This gives the counts of a scan's damage, which may be made only when a rectangle of them is asked for."""

    shape: tuple[int, int]  # of the scan

    @abstractmethod
    def counts_in(self, cells: Rect) -> Counts:
        """Return the number of damaged pixels in each of these cells."""

    @property
    def grid(self) -> Rect:
        """This is the rectangle of all cells."""
        return Rect.of(self.shape).reduced(CELL)

    def crop(self, cells: Rect) -> "DamageMap":
        """Return the map of these cells, as if they were a scan of their own."""
        return DamageMap((cells.scaled(CELL) & Rect.of(self.shape)).shape, self.counts_in(cells))

    def whole(self) -> "DamageMap":
        return self.crop(self.grid)

    def by_part(self) -> Iterator["DamageMap"]:
        """Yield the map of one part at a time, so that a question about it can end early and needs little memory."""
        return map(self.crop, parts.cut(self.grid, (parts.PART // CELL,) * 2))

    def any(self) -> bool:
        return any(part.damaged for part in self.by_part())

    def check_something_is_known(self, mask_name: str) -> None:
        if all(part.share == 1 for part in self.by_part()):
            raise InputError(f"{mask_name} covers the whole image, so there is nothing to fill from")


@dataclass(frozen=True, eq=False)
class DamageMap(Damage):
    """This map has all its counts in memory."""

    shape: tuple[int, int]
    counts: Counts

    def counts_in(self, cells: Rect) -> Counts:
        return self.counts[cells.slices]

    @property
    def damaged(self) -> int:
        """This is the number of damaged pixels."""
        return int(self.counts.sum(dtype=np.int64))

    @property
    def share(self) -> float:
        """This is the share of all pixels that are damaged."""
        return self.damaged / (self.shape[0] * self.shape[1])

    def areas(self) -> Counts:
        """Return the number of pixels in each cell. Those of the last row and column may be cut short."""
        heights, widths = (np.minimum(CELL, side - np.arange(0, side, CELL)).astype(np.uint16) for side in self.shape)
        return np.outer(heights, widths)


class LazyDamageMap(Damage):
    """This map has the counts of a stored mask.

    Each block is counted when it is first needed, and is kept compressed.
    """

    def __init__(self, mask: da.Array) -> None:
        self.mask = mask
        self.shape = mask.shape
        side = 2 * parts.block_side(mask.shape)
        height, width = (-(-max(side // size, 1) * int(size) // CELL) for size in mask.chunksize)
        self.block_shape = int(height), int(width)  # in cells
        self.counted: dict[Rect, bytes | None] = {}

    def counts_in(self, cells: Rect) -> Counts:
        grid = self.grid
        wanted = [block & grid for _, block in cells.tiles(*self.block_shape)]
        if missing := [block for block in wanted if block not in self.counted]:
            self._count(missing)
        counts = np.zeros(cells.shape, np.uint16)
        for block in wanted:
            if data := self.counted[block]:
                own = np.frombuffer(zlib.decompress(data), np.uint16).reshape(block.shape)
                counts[(block & cells).within(cells)] = own[(block & cells).within(block)]
        return counts

    def _count(self, missing: list[Rect]) -> None:
        """Count these blocks and some more, which saves round trips to a busy cluster.

        The first calls read little ahead, so that the work on the first part begins soon.
        """
        others = (block for block in parts.cut(self.grid, self.block_shape) if block not in self.counted)
        blocks = list(dict.fromkeys([*missing, *itertools.islice(others, min(len(self.counted), MOST_AHEAD))]))
        name = f"damage_map-{self.mask.name}"
        raster = TaskRef(raster_key(self.mask.name))
        tasks = [Task((name, *block), _compressed_counts, raster, block) for block in blocks]
        self.counted.update(zip(blocks, compute(self.mask, tasks), strict=True))


def damage_of(mask: da.Array) -> Damage:
    """Count the non-zero pixels of a (y, x) mask. Only the counting of a stored mask can be left until later."""
    grid = Rect.of(mask.shape).reduced(CELL)
    raster = raster_behind(mask)
    if isinstance(raster, InMemory):
        return DamageMap(mask.shape, _count_raster(raster, grid))
    if raster is not None:
        return LazyDamageMap(mask)
    name = f"damage_map-{mask.name}"
    chunks = list(chunk_rects(mask.chunks))
    tasks = [Task((name, *index), count_cells, TaskRef((mask.name, *index)), rect) for index, rect in chunks]
    counts = np.zeros(grid.shape, np.uint16)
    for (_, rect), found in zip(chunks, compute(mask, tasks), strict=True):
        if found is not None:
            counts[rect.reduced(CELL).slices] += found
    return DamageMap(mask.shape, counts)


def map_damage(mask: da.Array) -> DamageMap:
    """Count all of a mask, in one streaming pass."""
    return damage_of(mask).whole()


def count_cells(chunk: Pixels, rect: Rect) -> Counts | None:
    """Count the damage of one chunk in each cell that it touches. A clean chunk gives None."""
    if not chunk.any():
        return None
    cells = rect.reduced(CELL)
    padded = np.zeros(cells.scaled(CELL).shape, np.bool_)
    np.not_equal(chunk.view(np.uint8) if chunk.dtype == bool else chunk, 0, out=padded[rect.within(cells.scaled(CELL))])
    columns = padded.view(np.uint8).reshape(cells.shape[0], CELL, -1).sum(axis=1, dtype=np.uint8)
    return np.asarray(columns.reshape(*cells.shape, CELL).sum(axis=2, dtype=np.uint16))


def in_cells(cells: Flags, rect: Rect) -> Flags:
    """Turn a flag for each cell that a rectangle touches into a flag for each of its pixels."""
    return cells.repeat(CELL, axis=1).repeat(CELL, axis=0)[rect.within(rect.reduced(CELL).scaled(CELL))]


def _count_raster(mask: Raster, cells: Rect) -> Counts:
    counts = np.zeros(cells.shape, np.uint16)
    for rect in parts.cut(cells.scaled(CELL) & Rect.of(mask.shape), mask.chunk_shape):
        if (found := count_cells(mask.read(rect), rect)) is not None:
            counts[rect.reduced(CELL).within(cells)] += found
    return counts


def _compressed_counts(mask: Raster, cells: Rect) -> bytes | None:
    counts = _count_raster(mask, cells)
    return zlib.compress(counts.tobytes(), 1) if counts.any() else None
