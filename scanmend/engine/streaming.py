"""This module streams arrays of any size into consumers, with one block in a task and one part in a graph."""

import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from scanmend.engine import parts, rasters, scheduling
from scanmend.engine.sources import BlockSource, is_stored, source_of
from scanmend.rect import Rect


class Stream(NamedTuple):
    """A stream is a (y, x, channel) array on a regular grid of chunks, with the source that computes it."""

    source: BlockSource
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk: tuple[int, int]

    @classmethod
    def of(cls, array: da.Array, chunk: tuple[int, int] | None = None) -> Self:
        """Make the stream of an array. It keeps the array's chunks if they are regular and no `chunk` is given."""
        if chunk:
            array = array.rechunk((*chunk, -1))
        elif array.numblocks[2] > 1 or not all(map(_is_regular, array.chunks)):
            array = array.rechunk((rasters.CHUNK, rasters.CHUNK, -1))
        return cls(source_of(array), array.shape, array.dtype, (int(array.chunksize[0]), int(array.chunksize[1])))


class Transfer(NamedTuple):
    """A transfer is a stream and the function that consumes it.

    A task calls `consume` with the `wanted` chunks of one block and a raster to read them from. No chunk goes to two
    calls, and no work is done for a block without a wanted chunk.
    """

    stream: Stream
    consume: Callable[[Sequence[Rect], rasters.Raster], Any]
    wanted: Callable[[Rect], bool] = lambda chunk: True


Share = tuple[Transfer, Rect]  # one part of one transfer


def run_transfers(transfers: Sequence[Transfer]) -> list[Any]:
    """Return the results of all calls of the consumers. Each graph is built only when its turn is near."""
    return scheduling.compute_each([functools.partial(_graph, shares) for shares in _shares_by_graph(transfers)])


def count_tasks(array: da.Array) -> int:
    """Count the tasks that stream an array, by building its graphs."""
    transfer = Transfer(Stream.of(array), lambda chunks, raster: None)
    return sum(len(_graph(shares).tasks) for shares in _shares_by_graph([transfer]))


def _shares_by_graph(transfers: Sequence[Transfer]) -> Iterator[list[Share]]:
    """Cut large streams into parts. Small streams share a graph, and so do all that may share work."""
    shares: list[Share] = []
    area = 0
    for transfer in transfers:
        source, shape, _, chunk = transfer.stream
        if not is_stored(source.arrays):
            shares.append((transfer, Rect.of(shape)))
            continue
        for part in parts.parts_of(shape, chunk):
            if area and area + part.area > parts.PART**2:
                yield shares
                shares = []
                area = 0
            shares.append((transfer, part))
            area += part.area
    yield shares


def _graph(shares: Sequence[Share]) -> scheduling.Graph:
    name = f"write-{uuid.uuid4().hex}"
    tasks: list[Task] = []
    needed: list[Any] = []
    arrays: list[da.Array] = []
    for ((source, shape, _, chunk), consume, wanted), part in shares:
        # The chunks of an array that is not stored would stay in memory until their whole block is done.
        block_shape = parts.block_shape(shape, chunk) if is_stored(source.arrays) else chunk
        blocks = [list(filter(wanted, parts.cut(block, chunk))) for block in parts.cut(part, block_shape)]
        if blocks := [chunks for chunks in blocks if chunks]:
            source_tasks, block_rasters = source.blocks([Rect.around(chunks) for chunks in blocks])
            needed += source_tasks
            arrays += source.arrays
            for chunks, raster in zip(blocks, block_rasters, strict=True):
                tasks.append(Task((name, len(tasks)), consume, DataNode(None, chunks), raster))
    return rasters.graph_of(arrays, tasks, needed)


def _is_regular(sizes: tuple[int, ...]) -> bool:
    return set(sizes[:-1]) <= {sizes[0]} and 0 < sizes[-1] <= sizes[0]
