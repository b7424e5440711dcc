"""How a task gets the pixels of a rectangle of a Dask array."""

import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from scanmend.arrays import Pixels
from scanmend.engine import rasters, scheduling
from scanmend.engine.deferred import DeferredLayer
from scanmend.rect import Rect


class Source(Protocol):
    """It makes the tasks for some blocks of an array, without those for the rest."""

    @property
    def arrays(self) -> Sequence[da.Array]:
        """Those that its tasks depend on."""

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        """The tasks, and for each rectangle something, to be nested in a task, that gives a raster which holds it."""


def source_of(array: da.Array) -> Source:
    layer = array.dask.layers.get(array.name)
    source: Source | None = layer.source if isinstance(layer, DeferredLayer) else None
    return source or ChunkedArray(array)


def is_stored(arrays: Sequence[da.Array]) -> bool:
    """Whether all are rasters. The chunks of other arrays may share work, which each of several graphs would repeat."""
    return all(rasters.raster_behind(array) is not None for array in arrays)


def compute_array(array: da.Array) -> Pixels:
    """Like `np.asarray`, with the care of `scheduling.compute` after an error."""
    array = array.rechunk({2: -1}) if array.ndim == 3 and array.numblocks[2] > 1 else array
    return compute_source(source_of(array), array)


def compute_source(source: Source, like: da.Array) -> Pixels:
    """All its pixels in a new array. `like` has their shape, dtype and chunks."""
    name, result = f"whole-{uuid.uuid4().hex}", np.empty(like.shape, like.dtype)
    rects = [rect for _, rect in rasters.blocks(like.chunks) if rect.area]
    needed, held = source.blocks(rects)
    reads = [Task((name, i), rasters.read, *each) for i, each in enumerate(zip(held, rects, strict=True))]
    for rect, chunk in zip(rects, scheduling.compute(rasters.graph_of(source.arrays, reads, needed)), strict=True):
        result[rect.slices] = chunk
    return result


class ChunkedArray:
    """A Dask array from which tasks take rectangles."""

    def __init__(self, array: da.Array) -> None:
        self.array, self.arrays, self.stored = array, [array], is_stored([array])
        self.edges = [list(accumulate(sizes, initial=0)) for sizes in array.chunks[:2]]

    def touching(self, rect: Rect) -> Iterator[tuple[tuple[int, int], Rect]]:
        ys, xs = self.edges
        for i in range(bisect_right(ys, rect.top) - 1, bisect_left(ys, rect.bottom)):
            for j in range(bisect_right(xs, rect.left) - 1, bisect_left(xs, rect.right)):
                yield (i, j), Rect(ys[i], xs[j], ys[i + 1], xs[j + 1])

    def raster(self, rect: Rect) -> Any:
        """Something, to be nested in a task, that gives a raster which holds the rectangle."""
        if self.stored:
            return TaskRef(rasters.raster_key(self.array.name))
        found = list(self.touching(rect))
        keys = [TaskRef((self.array.name, *index, *[0] * (self.array.ndim - 2))) for index, _ in found]
        return Task(None, ChunkMosaic, [place for _, place in found], List(*keys))

    def take(self, rect: Rect) -> Task:
        return Task(None, rasters.read, self.raster(rect), rect)

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        return [], [self.raster(rect) for rect in rects]


class ChunkMosaic(rasters.Raster):
    """Some chunks of a Dask array."""

    def __init__(self, places: Sequence[Rect], chunks: Sequence[Pixels]) -> None:
        self.places, self.chunks, self.dtype = places, chunks, chunks[0].dtype

    def read(self, rect: Rect) -> Pixels:
        if list(self.places) == [rect]:
            return np.asarray(self.chunks[0])
        result = np.empty((*rect.shape, *self.chunks[0].shape[2:]), self.chunks[0].dtype)
        for place, chunk in zip(self.places, self.chunks, strict=True):
            if (place & rect).area:
                result[(place & rect).within(rect)] = chunk[(place & rect).within(place)]
        return result
