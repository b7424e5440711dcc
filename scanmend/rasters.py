"""Pictures that can be read a rectangle at a time, and their Dask arrays.

A task that reads its own rectangle keeps no shared chunk alive, so `raster_behind` lets a graph
reach past a Dask array to the raster that it came from.
"""

import sys
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT
from dask.task_spec import Alias, DataNode, Task, TaskRef

from scanmend.arrays import Pixels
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


class InMemory(Raster):
    def __init__(self, pixels: Pixels) -> None:
        self.pixels, self.shape, self.dtype, self.token = pixels, pixels.shape, pixels.dtype, tokenize(pixels)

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
    chunks = da.core.normalize_chunks((*raster.chunk_shape, *raster.shape[2:]), raster.shape)
    tasks = [Task((name, *index), read_chunk, TaskRef(raster_key(name)), rect) for index, rect in blocks(chunks)]
    layers: dict[str, list[Any]] = {raster_key(name): [DataNode(raster_key(name), raster)], name: tasks}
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


def untouched(array: da.Array) -> tuple[Raster | None, set[tuple[int, ...]]]:
    """The raster of which some of the array's chunks are mere aliases, and their indices."""
    if (raster := raster_behind(array)) is not None:
        return raster, {index for index, _ in blocks(array.chunks)}
    layer = array.dask.layers.get(array.name)
    tasks = layer.items() if isinstance(layer, MaterializedLayer) else ()
    targets: list[Any] = [task.target for key, task in tasks if isinstance(task, Alias) and task.target[1:] == key[1:]]  # type: ignore[index]
    names = {raster_key(target[0]) for target in targets}
    if len(names) != 1 or (name := names.pop()) not in array.dask.layers:
        return None, set()
    return array.dask.layers[name][name].value, {target[1:] for target in targets}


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


def extend(graphs: Sequence[HighLevelGraph], layers: Mapping[str, Sequence[Any]]) -> HighLevelGraph:
    """These graphs plus new layers of tasks, each of which may depend on all that comes before it."""
    if getattr(da, "array_expr_enabled", getattr(da, "_array_expr_enabled", bool))():
        raise InputError("scanmend does not work with Dask's array expressions; set array.query-planning to False")
    graph = HighLevelGraph.merge(*graphs) if graphs else HighLevelGraph({}, {})
    merged, dependencies = dict(graph.layers), dict(graph.dependencies)
    for name, tasks in layers.items():
        if name not in merged:
            dependencies[name] = set(merged)
            merged[name] = MaterializedLayer({task.key: task for task in tasks})
    return HighLevelGraph(merged, dependencies)


def compute(array: da.Array, name: str, tasks: Sequence[Task], others: Sequence[da.Array] = ()) -> list[Any]:
    """The results of new tasks that depend on the arrays' chunks, on whichever scheduler is active."""
    keys = [task.key for task in tasks]
    if not keys:
        return []
    graph = da.optimize(extend([each.dask for each in (array, *others)], {name: tasks}), keys)
    get = get_scheduler(collections=[array])
    if get is not dask.threaded.get or dask.config.get("pool", None):
        return list(get(graph, keys))
    # On an error Dask returns while other tasks still run, and they would write where the caller has just cleaned up.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        return list(get(graph, keys, pool=pool))


def compute_array(array: da.Array) -> Pixels:
    """Like `np.asarray`, with the care of `compute` after an error."""
    name, result = f"whole-{array.name}", np.empty(array.shape, array.dtype)
    array = array.rechunk({2: -1}) if array.ndim == 3 else array
    chunks = list(blocks(array.chunks))
    tasks = [Task((name, *index), np.asarray, TaskRef((array.name, *index))) for index, _ in chunks]
    for (_, rect), chunk in zip(chunks, compute(array, name, tasks), strict=True):
        result[rect.slices] = chunk
    return result
