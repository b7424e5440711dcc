"""A raster is a picture that can be read one rectangle at a time. This module also makes its Dask array.

A task that reads its own rectangle keeps no shared chunk alive. So `raster_behind` lets a graph reach past a Dask array
to the raster that the array was made from.
"""

import functools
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
from scanmend.engine import internals, scheduling
from scanmend.engine.deferred import ChunkLayer
from scanmend.errors import InputError, ReadError
from scanmend.rect import Rect

CHUNK = 1024
Chunks = tuple[tuple[int, ...], ...]


class Raster(ABC):
    """A raster is a (y, x) or (y, x, channel) picture that can be pickled, and read from several threads."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    token: str  # equal for equal rasters, in any process
    chunk_shape: tuple[int, int] = (CHUNK, CHUNK)
    paths: tuple[Any, ...] = ()  # the locations of the files or stores that it reads

    @abstractmethod
    def read(self, rect: Rect) -> Pixels:
        """Return the pixels of a rectangle inside the raster. The caller must not write to them."""

    def origin(self, rect: Rect) -> "Raster":
        """Return the raster whose pixels this one passes on unchanged in the rectangle, or else this one."""
        return self


class InMemory(Raster):
    """This raster is a NumPy array. Unless it is `hashed`, it shares no task with an equal raster."""

    def __init__(self, pixels: Pixels, *, hashed: bool = True) -> None:
        self.pixels = pixels
        self.shape = pixels.shape
        self.dtype = pixels.dtype
        self.token = tokenize(pixels) if hashed else uuid.uuid4().hex

    def read(self, rect: Rect) -> Pixels:
        return self.pixels[rect.slices]


class Derived(Raster):
    """This raster applies a picklable function to each pixel of another, and of any `others` of the same size."""

    def __init__(self, raster: Raster, function: Callable[..., Pixels], *others: Raster) -> None:
        self.operands = (raster, *others)
        self.function = function
        self.chunk_shape = raster.chunk_shape
        self.paths = tuple(path for operand in self.operands for path in operand.paths)

    # These are worked out on demand, because a raster that exists only inside a task has none of them.
    @functools.cached_property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.operands[0].shape[:2], *sample_result(self.function, self.operands).shape[2:])

    @functools.cached_property
    def dtype(self) -> np.dtype[Any]:  # type: ignore[override]
        return sample_result(self.function, self.operands).dtype

    @functools.cached_property
    def token(self) -> str:  # type: ignore[override]
        return tokenize([operand.token for operand in self.operands], self.function)

    def read(self, rect: Rect) -> Pixels:
        return self.function(*(operand.read(rect) for operand in self.operands))


def sample_result(function: Callable[..., Pixels], operands: Sequence[Any]) -> Pixels:
    """Call a function on one black pixel of each operand, which shows the dtype and the channels of its result."""
    return function(*(np.zeros((1, 1, *operand.shape[2:]), operand.dtype) for operand in operands))


def has_nan(pixels: Pixels) -> Pixels:
    """Flag the pixels that have NaN in any channel."""
    nan = np.isnan(pixels)
    return np.asarray(nan.any(axis=2)) if nan.any() else np.zeros(pixels.shape[:2], bool)


def read(raster: Raster, rect: Rect) -> Pixels:
    return raster.read(rect)


def _read_writable(raster: Raster, rect: Rect) -> Pixels:
    """Read a chunk for other people's code, which may write to what it gets."""
    return np.require(raster.read(rect), requirements="W")


def lazy(raster: Raster) -> da.Array:
    """Wrap a raster in a Dask array that has all channels in one chunk."""
    name = f"read-{raster.token}"
    height, width = raster.chunk_shape
    whole = Rect.of(raster.shape)
    sides = zip(raster.shape, (height, width, *raster.shape[2:]), strict=True)
    chunks = tuple(tuple(min(side, size - start) for start in range(0, size, side)) for size, side in sides)

    def task(index: tuple[int, ...]) -> Task:
        rect = Rect(0, 0, height, width).moved(int(index[0]) * height, int(index[1]) * width) & whole
        return Task((name, *index), _read_writable, TaskRef(raster_key(name)), rect)

    reads = ChunkLayer(name, tuple(map(len, chunks)), task)
    layers: dict[str, Any] = {raster_key(name): [DataNode(raster_key(name), raster)], name: reads}
    return da.Array(extend([], layers), name, chunks, meta=np.empty((0,) * len(chunks), raster.dtype))


def from_zarr(array: Any) -> da.Array:
    """Wrap a Zarr array that the user opened. Nothing tells whether it was rewritten, so each call gives a new name."""
    meta = np.empty((0,) * array.ndim, array.dtype)
    name = f"zarr-{uuid.uuid4().hex}"
    return da.from_array(_CheckedZarr(array), chunks=array.chunks, name=name, meta=meta)  # type: ignore[no-any-return]


class _CheckedZarr:
    """This wrapper checks after each read that the store still exists, since Zarr reads a lost store as blank."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def __getitem__(self, index: Any) -> Any:
        array = self.array
        pixels = array[index]
        zarr = sys.modules[type(array).__module__.partition(".")[0]]
        try:
            zarr.open_array(array.store, path=array.path, zarr_format=array.metadata.zarr_format, mode="r")
        except (FileNotFoundError, ValueError) as error:
            raise ReadError(f"cannot read {array.store_path}: it is gone, or a worker does not see it") from error
        return pixels


def raster_key(array_name: str) -> str:
    """Return the key under which an array that `lazy` made holds its raster."""
    return f"raster-{array_name}"


def raster_behind(array: da.Array) -> Raster | None:
    """Return the raster of an array that `lazy` made, or None for any other array."""
    layer = array.dask.layers.get(raster_key(array.name))
    return None if layer is None else layer[raster_key(array.name)].value


def paths_read(array: da.Array) -> set[Any]:
    """Return the files and stores of all rasters that an array depends on."""
    nodes = (layer[name] for name, layer in array.dask.layers.items() if name.startswith(raster_key("read-")))
    return {path for node in nodes for path in node.value.paths}


def chunk_rects(chunks: Chunks) -> Iterator[tuple[tuple[int, ...], Rect]]:
    """Yield the index and the rectangle of each chunk of an array that has all channels in one chunk."""
    rows, columns = (list(pairwise(accumulate(sizes, initial=0))) for sizes in chunks[:2])
    for i, (top, bottom) in enumerate(rows):
        for j, (left, right) in enumerate(columns):
            yield (i, j, *[0] * (len(chunks) - 2)), Rect(top, left, bottom, right)


def extend(graphs: Sequence[HighLevelGraph], layers: Mapping[str, Sequence[Any] | Layer]) -> HighLevelGraph:
    """Merge graphs and add layers of tasks, each of which may depend on all that comes before it."""
    if internals.uses_array_expressions():
        raise InputError("scanmend does not work with Dask's array expressions; set array.query-planning to False")
    graph = HighLevelGraph.merge(*graphs) if graphs else HighLevelGraph({}, {})
    merged = dict(graph.layers)
    dependencies = dict(graph.dependencies)
    for name, tasks in layers.items():
        if name not in merged:
            dependencies[name] = set(merged)
            merged[name] = tasks if isinstance(tasks, Layer) else MaterializedLayer({task.key: task for task in tasks})
    return HighLevelGraph(merged, dependencies)


def graph_of(arrays: Sequence[da.Array], tasks: Sequence[Task], needed: Sequence[Any] = ()) -> scheduling.Graph:
    """Make the graph that gives the results of `tasks`, which may depend on the arrays and on the `needed` tasks."""
    keys = [task.key for task in tasks]
    new = {task.key: task for task in (*needed, *tasks)}
    nodes = {
        key: array.dask.layers[key][key] for array in arrays if (key := raster_key(array.name)) in array.dask.layers
    }
    outside = {key for task in new.values() for key in task.dependencies if key not in new}
    if outside <= nodes.keys():  # there is nothing to cull or fuse
        return scheduling.Graph(new | {key: nodes[key] for key in outside}, keys)
    graph = extend([array.dask for array in arrays], {f"new-{uuid.uuid4().hex}": MaterializedLayer(new)})
    return scheduling.Graph(da.optimize(graph, keys), keys)


def compute(array: da.Array, tasks: Sequence[Task], others: Sequence[da.Array] = ()) -> list[Any]:
    """Compute tasks that depend on the arrays, on whichever scheduler is active."""
    return scheduling.compute(graph_of([array, *others], tasks))
