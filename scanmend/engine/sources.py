"""A block source makes the tasks for some rectangles of a lazy array, without making those for the rest.

The whole graph of a huge scan would not fit in memory. So the arrays that scanmend returns carry a block source in
their last graph layer, and `source_of` takes it out again when such an array comes back to be saved.
"""

import uuid
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from scanmend.arrays import Pixels
from scanmend.engine import rasters, scheduling
from scanmend.engine.deferred import DeferredLayer
from scanmend.rect import Rect


class BlockSource(Protocol):
    """A block source is a way to compute an array block by block."""

    @property
    def arrays(self) -> Sequence[da.Array]:
        """These are the arrays that the source's tasks depend on."""

    @property
    def is_bulky(self) -> bool:
        """Whether its tasks hold so much data that many such sources must not share a graph."""

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        """Return the tasks that the rectangles need, and a task argument for each that gives a raster of it."""


class JointSource(ABC):
    """This is the base class of block sources that share tasks with others of their class and their `group`."""

    @property
    @abstractmethod
    def group(self) -> Hashable:
        """This is equal for sources that can share tasks."""

    @classmethod
    @abstractmethod
    def joint_blocks(cls, requests: Sequence[tuple[Any, Sequence[Rect]]]) -> tuple[list[Any], list[list[Any]]]:
        """Do as `blocks_of` does, for sources of one group."""

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        tasks, (block_rasters,) = self.joint_blocks([(self, rects)])
        return tasks, block_rasters


class DerivedSource(ABC):
    """This is the base class of block sources that convert the blocks of another, and have no tasks of their own."""

    @property
    @abstractmethod
    def base(self) -> BlockSource:
        """This is the source whose blocks are converted."""

    @abstractmethod
    def derived(self, rects: Sequence[Rect], block_rasters: Sequence[Any]) -> list[Any]:
        """Convert the task arguments that the base gave for these rectangles."""

    @property
    def is_bulky(self) -> bool:
        return self.base.is_bulky

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        tasks, block_rasters = self.base.blocks(rects)
        return tasks, self.derived(rects, block_rasters)


def blocks_of(requests: Sequence[tuple[BlockSource, Sequence[Rect]]]) -> tuple[list[Any], list[list[Any]]]:
    """Ask several sources for blocks, so that they share what tasks they can.

    This returns all tasks, and for each source a task argument for each of its rectangles.
    """
    if any(isinstance(source, DerivedSource) for source, _ in requests):
        bases = [(source.base if isinstance(source, DerivedSource) else source, rects) for source, rects in requests]
        tasks, of_bases = blocks_of(bases)
        return tasks, [
            source.derived(rects, each) if isinstance(source, DerivedSource) else each
            for (source, rects), each in zip(requests, of_bases, strict=True)
        ]
    tasks = []
    found: dict[int, list[Any]] = {}
    groups: dict[tuple[type[JointSource], Hashable], list[int]] = {}
    for number, (source, rects) in enumerate(requests):
        if isinstance(source, JointSource) and len(requests) > 1:
            groups.setdefault((type(source), source.group), []).append(number)
        else:
            own, found[number] = source.blocks(rects)
            tasks += own
    for (kind, _), numbers in groups.items():
        shared, block_rasters = kind.joint_blocks([requests[number] for number in numbers])
        tasks += shared
        found.update(zip(numbers, block_rasters, strict=True))
    return tasks, [found[number] for number in range(len(requests))]


def is_joint(source: BlockSource) -> bool:
    """Tell whether a source can share tasks with others, which an array that is made from its chunks could not."""
    return is_joint(source.base) if isinstance(source, DerivedSource) else isinstance(source, JointSource)


def source_of(array: da.Array) -> BlockSource:
    """Return the source that an array carries. Any other array is computed from its own chunks."""
    layer = array.dask.layers.get(array.name)
    source: BlockSource | None = layer.source if isinstance(layer, DeferredLayer) else None
    return source or ChunkedArray(array)


def is_stored(arrays: Sequence[da.Array]) -> bool:
    """Tell whether all arrays are rasters. Chunks of other arrays may share work, which several graphs would repeat."""
    return all(rasters.raster_behind(array) is not None for array in arrays)


def compute_array(array: da.Array) -> Pixels:
    """Compute an array as `np.asarray` does, but leave no task running after an error."""
    array = array.rechunk({2: -1}) if array.ndim == 3 and array.numblocks[2] > 1 else array
    return compute_source(source_of(array), array)


def compute_source(source: BlockSource, like: da.Array) -> Pixels:
    """Compute all pixels of a source, which has the shape, dtype and chunks of `like`."""
    name = f"whole-{uuid.uuid4().hex}"
    rects = [rect for _, rect in rasters.chunk_rects(like.chunks) if rect.area]
    needed, blocks = source.blocks(rects)
    reads = [Task((name, i), rasters.read, *each) for i, each in enumerate(zip(blocks, rects, strict=True))]
    result = np.empty(like.shape, like.dtype)
    for rect, chunk in zip(rects, scheduling.compute(rasters.graph_of(source.arrays, reads, needed)), strict=True):
        result[rect.slices] = chunk
    return result


class ChunkedArray:
    """Tasks take rectangles of a Dask array through this. It is the block source of any array that has no other."""

    is_bulky = False

    def __init__(self, array: da.Array) -> None:
        self.array = array
        self.arrays = [array]
        self.stored = is_stored([array])
        self.edges = [list(accumulate(sizes, initial=0)) for sizes in array.chunks[:2]]

    def touching(self, rect: Rect) -> Iterator[tuple[tuple[int, int], Rect]]:
        """Yield the index and the extent of each chunk that the rectangle touches."""
        ys, xs = self.edges
        for i in range(bisect_right(ys, rect.top) - 1, bisect_left(ys, rect.bottom)):
            for j in range(bisect_right(xs, rect.left) - 1, bisect_left(xs, rect.right)):
                yield (i, j), Rect(ys[i], xs[j], ys[i + 1], xs[j + 1])

    def raster(self, *rects: Rect) -> Any:
        """Return a task argument that gives a raster from which these rectangles can be read."""
        if self.stored:
            return TaskRef(rasters.raster_key(self.array.name))
        found = {index: extent for rect in rects for index, extent in self.touching(rect)}
        keys = [TaskRef((self.array.name, *index, *[0] * (self.array.ndim - 2))) for index in found]
        return Task(None, ChunksInMemory, list(found.values()), List(*keys))

    def take(self, rect: Rect) -> Task:
        """Return a task argument that gives the pixels of the rectangle."""
        return Task(None, rasters.read, self.raster(rect), rect)

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        return [], [self.raster(rect) for rect in rects]


class ChunksInMemory(rasters.Raster):
    """This raster holds some computed chunks of a Dask array."""

    def __init__(self, extents: Sequence[Rect], chunks: Sequence[Pixels]) -> None:
        self.extents = extents
        self.chunks = chunks
        self.dtype = chunks[0].dtype

    def read(self, rect: Rect) -> Pixels:
        if list(self.extents) == [rect]:
            return np.asarray(self.chunks[0])
        result = np.empty((*rect.shape, *self.chunks[0].shape[2:]), self.dtype)
        for extent, chunk in zip(self.extents, self.chunks, strict=True):
            if (both := extent & rect).area:
                result[both.within(rect)] = chunk[both.within(extent)]
        return result
