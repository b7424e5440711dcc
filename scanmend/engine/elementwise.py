"""Applying a function to each pixel of lazy arrays, so that the result can still be saved in parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import List, Task
from dask.utils import funcname

from scanmend.arrays import Pixels
from scanmend.engine import rasters
from scanmend.engine.deferred import ChunkLayer
from scanmend.engine.rasters import Derived, Joined, Raster, lazy, raster_behind
from scanmend.engine.sources import ChunkedArray, is_stored, source_of
from scanmend.rect import Rect

Function = Callable[..., Pixels]


def elementwise(function: Function, *arrays: da.Array) -> da.Array:
    """Of one or two (y, x) or (y, x, channel) arrays of one size, each with its channels in one chunk.

    The function must be picklable. The result has the first array's chunks, and of two arrays also its dtype.
    """
    if stored := is_stored(arrays) and [raster for raster in map(raster_behind, arrays) if raster]:
        return lazy(Derived(stored[0], function) if len(stored) == 1 else Joined(stored[0], stored[1], function))
    sample = function(*(np.zeros((1, 1, *array.shape[2:]), array.dtype) for array in arrays))
    meta, source = np.empty((0,) * sample.ndim, sample.dtype), _Applied(function, arrays)
    if not is_stored(source.arrays):
        alike = (array.rechunk(dict(enumerate(arrays[0].chunks[:2]))) for array in arrays)
        indexed = (part for array in alike for part in (array, "yxc"[: array.ndim]))
        new = {"n": sample.shape[2]} if sample.ndim == 3 else {}
        return da.blockwise(function, "yxn"[: sample.ndim], *indexed, new_axes=new, concatenate=True, meta=meta)  # type: ignore[no-any-return]
    name, inputs = f"{funcname(function)}-{tokenize(function, *arrays)}", [ChunkedArray(array) for array in arrays]
    chunks, (ys, xs) = (*arrays[0].chunks[:2], *((size,) for size in sample.shape[2:])), inputs[0].edges

    def task(index: tuple[int, ...]) -> Task:
        rect = Rect(ys[index[0]], xs[index[1]], ys[index[0] + 1], xs[index[1] + 1])
        return Task((name, *index), function, *(each.take(rect) for each in inputs))

    layer = ChunkLayer(name, tuple(map(len, chunks)), task, source)
    return da.Array(rasters.extend([array.dask for array in arrays], {name: layer}), name, chunks, meta=meta)


@dataclass(frozen=True, eq=False)
class _Applied:
    """The `Source` of the result."""

    function: Function
    operands: Sequence[da.Array]

    @property
    def arrays(self) -> Sequence[da.Array]:
        return [*source_of(self.operands[0]).arrays, *self.operands[1:]]

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        (tasks, firsts), others = source_of(self.operands[0]).blocks(rects), list(map(ChunkedArray, self.operands[1:]))
        return tasks, [
            Task(None, _Block, self.function, List(first, *(each.raster(rect) for each in others)))
            for rect, first in zip(rects, firsts, strict=True)
        ]


class _Block(Raster):
    def __init__(self, function: Function, operands: Sequence[Raster]) -> None:
        self.function, self.operands = function, operands

    def read(self, rect: Rect) -> Pixels:
        return self.function(*(operand.read(rect) for operand in self.operands))
