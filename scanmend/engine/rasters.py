"""Pictures that can be read a rectangle at a time, and their Dask arrays.

A task that reads its own rectangle keeps no shared chunk alive, so `raster_behind` lets a graph
reach past a Dask array to the raster that it came from.
"""

import sys
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from scanmend.arrays import Pixels
from scanmend.engine import scheduling
from scanmend.engine.deferred import ChunkLayer
from scanmend.errors import InputError, ReadError
from scanmend.rect import Rect

CHUNK = 1024
Chunks = tuple[tuple[int, ...], ...]


class Raster(ABC):
    """A (y, x) or (y, x, channel) array. It can be pickled, and read from several threads."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    token: str  # equal for equal rasters, in any process
    chunk_shape: tuple[int, int] = (CHUNK, CHUNK)
    paths: tuple[Any, ...] = ()  # the locations of the files or stores that it reads

    @abstractmethod
    def read(self, rect: Rect) -> Pixels:
        """The pixels of a rectangle inside the raster. The caller must not write to them."""

    def origin(self, rect: Rect) -> "Raster":
        """Itself, or another raster whose pixels it passes on unchanged in this rectangle."""
        return self


class InMemory(Raster):
    """Unless `hashed`, its token is unique, so it shares no task with an equal raster."""

    def __init__(self, pixels: Pixels, *, hashed: bool = True) -> None:
        self.pixels, self.shape, self.dtype = pixels, pixels.shape, pixels.dtype
        self.token = tokenize(pixels) if hashed else uuid.uuid4().hex

    def read(self, rect: Rect) -> Pixels:
        return self.pixels[rect.slices]


class Derived(Raster):
    """Another raster with a function, which must be picklable, applied to each pixel."""

    def __init__(self, inner: Raster, function: Callable[[Pixels], Pixels]) -> None:
        self.inner, self.function = inner, function
        sample = function(np.zeros((1, 1, *inner.shape[2:]), inner.dtype))
        self.shape, self.dtype = (*inner.shape[:2], *sample.shape[2:]), sample.dtype
        self.token, self.chunk_shape, self.paths = tokenize(inner.token, function), inner.chunk_shape, inner.paths

    def read(self, rect: Rect) -> Pixels:
        return self.function(self.inner.read(rect))


class Joined(Raster):
    """Two rasters of one size with a function, which must be picklable, applied to each pair of pixels."""

    def __init__(self, first: Raster, second: Raster, function: Callable[[Pixels, Pixels], Pixels]) -> None:
        self.parts, self.function = (first, second), function
        self.shape, self.dtype, self.chunk_shape = first.shape, first.dtype, first.chunk_shape
        self.token, self.paths = tokenize(first.token, second.token, function), first.paths + second.paths

    def read(self, rect: Rect) -> Pixels:
        return self.function(*(part.read(rect) for part in self.parts))


def has_nan(pixels: Pixels) -> Pixels:
    nan = np.isnan(pixels)
    return np.asarray(nan.any(axis=2)) if nan.any() else np.zeros(pixels.shape[:2], bool)


def read(raster: Raster, rect: Rect) -> Pixels:
    return raster.read(rect)


def read_chunk(raster: Raster, rect: Rect) -> Pixels:
    """Like `read`, for other people's code, which may write to what it gets."""
    return np.require(raster.read(rect), requirements="W")


def lazy(raster: Raster) -> da.Array:
    """The raster as a Dask array, with its channels in one chunk."""
    name = f"read-{raster.token}"
    (height, width), whole = raster.chunk_shape, Rect.of(raster.shape)
    sides = zip(raster.shape, (height, width, *raster.shape[2:]), strict=True)
    chunks = tuple(tuple(min(side, size - start) for start in range(0, size, side)) for size, side in sides)

    def task(index: tuple[int, ...]) -> Task:
        rect = Rect(0, 0, height, width).moved(int(index[0]) * height, int(index[1]) * width) & whole
        return Task((name, *index), read_chunk, TaskRef(raster_key(name)), rect)

    reads = ChunkLayer(name, tuple(map(len, chunks)), task)
    layers: dict[str, Any] = {raster_key(name): [DataNode(raster_key(name), raster)], name: reads}
    return da.Array(extend([], layers), name, chunks, meta=np.empty((0,) * len(chunks), raster.dtype))


def from_zarr(array: Any) -> da.Array:
    """A Zarr array that the user opened. Nothing tells whether it was rewritten, so its name is never used twice."""
    wrapped, meta = _ProvenZarr(array), np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(wrapped, chunks=array.chunks, name=f"zarr-{uuid.uuid4().hex}", meta=meta)  # type: ignore[no-any-return]


class _ProvenZarr:
    """It checks after each read that its store is still there, since Zarr reads a store that is gone as blank."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> Any:
        block, zarr = self.array[index], sys.modules[type(self.array).__module__.partition(".")[0]]
        try:
            zarr.open_array(
                self.array.store, path=self.array.path, zarr_format=self.array.metadata.zarr_format, mode="r"
            )
        except (FileNotFoundError, ValueError) as error:
            raise ReadError(f"cannot read {self.array.store_path}: it is gone, or a worker does not see it") from error
        return block


def raster_key(array_name: str) -> str:
    """The key under which an array made by `lazy` holds its raster."""
    return f"raster-{array_name}"


def raster_behind(array: da.Array) -> Raster | None:
    """The raster of an array that `lazy` made and nothing has changed since."""
    layer = array.dask.layers.get(raster_key(array.name))
    return None if layer is None else layer[raster_key(array.name)].value


def paths_read(array: da.Array) -> set[Any]:
    """The files and stores of all rasters that an array depends on."""
    nodes = (layer[name] for name, layer in array.dask.layers.items() if name.startswith(raster_key("read-")))
    return {path for node in nodes for path in node.value.paths}


def blocks(chunks: Chunks) -> Iterator[tuple[tuple[int, ...], Rect]]:
    """The index and rectangle of each chunk of an array whose channels are in one chunk."""
    rows, columns = (list(pairwise(accumulate(sizes, initial=0))) for sizes in chunks[:2])
    for i, (top, bottom) in enumerate(rows):
        for j, (left, right) in enumerate(columns):
            yield (i, j, *[0] * (len(chunks) - 2)), Rect(top, left, bottom, right)


def extend(graphs: Sequence[HighLevelGraph], layers: Mapping[str, Sequence[Any] | Layer]) -> HighLevelGraph:
    """These graphs plus new layers of tasks, each of which may depend on all that comes before it."""
    if getattr(da, "array_expr_enabled", getattr(da, "_array_expr_enabled", bool))():
        raise InputError("scanmend does not work with Dask's array expressions; set array.query-planning to False")
    graph = HighLevelGraph.merge(*graphs) if graphs else HighLevelGraph({}, {})
    merged, dependencies = dict(graph.layers), dict(graph.dependencies)
    for name, tasks in layers.items():
        if name not in merged:
            dependencies[name] = set(merged)
            merged[name] = tasks if isinstance(tasks, Layer) else MaterializedLayer({task.key: task for task in tasks})
    return HighLevelGraph(merged, dependencies)


def graph_of(arrays: Sequence[da.Array], tasks: Sequence[Task], needed: Sequence[Any] = ()) -> scheduling.Graph:
    """For the results of new tasks, which depend on the arrays and on the `needed` ones."""
    keys, new = [task.key for task in tasks], {task.key: task for task in (*needed, *tasks)}
    nodes = {
        key: array.dask.layers[key][key] for array in arrays if (key := raster_key(array.name)) in array.dask.layers
    }
    outside = {key for task in new.values() for key in task.dependencies if key not in new}
    if outside <= nodes.keys():  # there is nothing to cull or fuse
        return scheduling.Graph(new | {key: nodes[key] for key in outside}, keys)
    graph = extend([array.dask for array in arrays], {f"new-{uuid.uuid4().hex}": MaterializedLayer(new)})
    return scheduling.Graph(da.optimize(graph, keys), keys)


def compute(array: da.Array, tasks: Sequence[Task], others: Sequence[da.Array] = ()) -> list[Any]:
    """The results of new tasks that depend on the arrays, on whichever scheduler is active."""
    return scheduling.compute(graph_of([array, *others], tasks))
