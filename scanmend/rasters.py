"""Pictures that can be read a rectangle at a time, and their Dask arrays.

A task that reads its own rectangle keeps no shared chunk alive, so `raster_behind` lets a graph
reach past a Dask array to the raster that it came from.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from scanmend.arrays import Pixels
from scanmend.rect import Rect

CHUNK = 1024
Chunks = tuple[tuple[int, ...], ...]


class Raster(ABC):
    """A (y, x) or (y, x, channel) array. It can be pickled, and read from several threads."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    token: str  # equal for equal rasters, in any process
    chunk_shape: tuple[int, int] = (CHUNK, CHUNK)

    @abstractmethod
    def read(self, rect: Rect) -> Pixels:
        """The pixels of a rectangle inside the raster. The caller must not write to them."""


class InMemory(Raster):
    def __init__(self, pixels: Pixels) -> None:
        self.pixels, self.shape, self.dtype, self.token = pixels, pixels.shape, pixels.dtype, tokenize(pixels)

    def read(self, rect: Rect) -> Pixels:
        return self.pixels[rect.slices]


def read(raster: Raster, rect: Rect) -> Pixels:
    return raster.read(rect)


def lazy(raster: Raster) -> da.Array:
    """The raster as a Dask array, with its channels in one chunk."""
    name = f"read-{raster.token}"
    chunks = da.core.normalize_chunks((*raster.chunk_shape, *raster.shape[2:]), raster.shape)
    tasks = [Task((name, *index), read, TaskRef(raster_key(name)), rect) for index, rect in blocks(chunks)]
    layers = {raster_key(name): [DataNode(raster_key(name), raster)], name: tasks}
    return da.Array(extend([], layers), name, chunks, meta=np.empty((0,) * len(chunks), raster.dtype))


def raster_key(array_name: str) -> str:
    """The key under which an array made by `lazy` holds its raster."""
    return f"raster-{array_name}"


def raster_behind(array: da.Array) -> Raster | None:
    """The raster of an array that `lazy` made and nothing has changed since."""
    layer = array.dask.layers.get(raster_key(array.name))
    return None if layer is None else layer[raster_key(array.name)].value


def blocks(chunks: Chunks) -> Iterator[tuple[tuple[int, ...], Rect]]:
    """The index and rectangle of each chunk of an array whose channels are in one chunk."""
    rows, columns = (list(pairwise(accumulate(sizes, initial=0))) for sizes in chunks[:2])
    for i, (top, bottom) in enumerate(rows):
        for j, (left, right) in enumerate(columns):
            yield (i, j, *[0] * (len(chunks) - 2)), Rect(top, left, bottom, right)


def extend(graphs: Sequence[HighLevelGraph], layers: Mapping[str, Sequence[Any]]) -> HighLevelGraph:
    """These graphs plus new layers of tasks, each of which may depend on all that comes before it."""
    graph = HighLevelGraph.merge(*graphs) if graphs else HighLevelGraph({}, {})
    merged, dependencies = dict(graph.layers), dict(graph.dependencies)
    for name, tasks in layers.items():
        if name not in merged:
            dependencies[name] = set(merged)
            merged[name] = MaterializedLayer({task.key: task for task in tasks})
    return HighLevelGraph(merged, dependencies)
