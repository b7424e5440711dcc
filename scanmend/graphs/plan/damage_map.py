"""The one eager step: counting the damage in each cell of a coarse grid."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from scanmend.arrays import Pixels
from scanmend.rasters import InMemory, blocks, compute, raster_behind
from scanmend.rect import Rect

CELL = 32


@dataclass(frozen=True, eq=False)
class DamageMap:
    shape: tuple[int, int]  # of the scan
    counts: NDArray[np.uint16]  # damaged pixels in each CELL × CELL cell

    @property
    def damaged(self) -> int:
        return int(self.counts.sum(dtype=np.int64))

    def reduced(self, factor: int) -> "DamageMap":
        """About the map of the scan reduced `factor` times. No damage is lost in it."""
        rows, columns = (np.arange(0, size, factor) for size in self.counts.shape)
        sums = np.add.reduceat(np.add.reduceat(self.counts, rows, axis=0, dtype=np.int64), columns, axis=1)
        return DamageMap(Rect.of(self.shape).reduced(factor).shape, (-(-sums // factor**2)).astype(np.uint16))

    def areas(self) -> NDArray[np.uint16]:
        """Pixels in each cell; those of the last row and column may be cut short."""
        heights, widths = (np.minimum(CELL, side - np.arange(0, side, CELL)).astype(np.uint16) for side in self.shape)
        return np.outer(heights, widths)


def map_damage(mask: da.Array) -> DamageMap:
    """One streaming pass over a (y, x) mask, in which non-zero marks damage."""
    chunks = list(blocks(mask.chunks))
    if isinstance(raster := raster_behind(mask), InMemory):
        parts = [count_cells(raster.read(rect), rect) for _, rect in chunks]
    else:
        name = f"damage_map-{mask.name}"
        tasks = [Task((name, *index), count_cells, TaskRef((mask.name, *index)), rect) for index, rect in chunks]
        parts = compute(mask, name, tasks)
    counts = np.zeros(Rect.of(mask.shape).reduced(CELL).shape, np.uint16)
    for (_, rect), part in zip(chunks, parts, strict=True):
        if part is not None:
            counts[rect.reduced(CELL).slices] += part
    return DamageMap(mask.shape, counts)


def count_cells(block: Pixels, rect: Rect) -> NDArray[np.uint16] | None:
    """The damage of one chunk in each cell that it touches, or None if it is clean."""
    if not block.any():
        return None
    cells = rect.reduced(CELL)
    padded = np.zeros(cells.scaled(CELL).shape, np.bool_)
    np.not_equal(block.view(np.uint8) if block.dtype == bool else block, 0, out=padded[rect.within(cells.scaled(CELL))])
    columns = padded.view(np.uint8).reshape(cells.shape[0], CELL, -1).sum(axis=1, dtype=np.uint8)
    return np.asarray(columns.reshape(*cells.shape, CELL).sum(axis=2, dtype=np.uint16))
