"""Reading pieces of a scan or a reference while planning, which takes memory only for what is returned."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task

from scanmend.engine import rasters
from scanmend.graphs.tasks.reference import read_piece
from scanmend.graphs.tasks.view import tile_side
from scanmend.rect import Rect
from scanmend.stages.reference.piece import Piece

Wanted = tuple[Rect, int]  # a rectangle of the picture reduced so many times


class Picture(NamedTuple):
    shape: tuple[int, int]
    read_tiles: Callable[[Sequence[Wanted]], Sequence[Piece]]  # each lies within one tile

    def read(self, wanted: Sequence[Wanted]) -> list[Piece]:
        """None of the rectangles may be empty."""
        tiles = [
            [(tile & rect, scale) for _, tile in rect.tiles(*[tile_side(scale) // scale] * 2)] for rect, scale in wanted
        ]
        found, pieces = iter(self.read_tiles([tile for own in tiles for tile in own])), []
        for (rect, scale), own in zip(wanted, tiles, strict=True):
            parts = [next(found) for _ in own]
            values, valid = np.empty((*rect.shape, parts[0].values.shape[2]), np.float32), np.empty(rect.shape, bool)
            for part in parts:
                values[part.rect.within(rect)], valid[part.rect.within(rect)] = part.values, part.valid
            pieces.append(Piece(values, valid, rect, scale))
        return pieces


def picture_of(arrays: Sequence[da.Array], view: Callable[[Rect], Task], settings: Any) -> Picture:
    """Read by tasks. `view` gives a view of a rectangle of the arrays, and `settings` is what else it depends on."""
    whole = Rect.of(arrays[0].shape)

    def read_tiles(wanted: Sequence[Wanted]) -> list[Piece]:
        name = f"pieces-{tokenize([array.name for array in arrays], settings, wanted)}"
        tasks = [
            Task((name, number), read_piece, view(rect.scaled(scale) & whole), DataNode(None, rect), scale)
            for number, (rect, scale) in enumerate(wanted)
        ]
        return rasters.compute(arrays[0], tasks, arrays[1:])

    return Picture(whole.shape, read_tiles)
