"""This module streams arrays of any size into consumers, with one block in a task and one part in a graph."""

import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task

from scanmend.engine import parts, rasters, scheduling
from scanmend.engine.sources import BlockSource, blocks_of, is_stored, source_of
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


Consumer = Callable[[Rect, rasters.Raster], Any]


class Transfer(NamedTuple):
    """A transfer is a stream and the function that consumes it.

    A task calls `consume` once for each `wanted` chunk, with a raster to read it from. No work is done for a block
    without a wanted chunk. With a `region`, the chunks are clipped to it.
    """

    stream: Stream
    consume: Consumer
    wanted: Callable[[Rect], bool] = lambda chunk: True
    region: Rect | None = None

    def chunks_in(self, block: Rect) -> list[Rect]:
        """List the chunks of a block that are to be consumed."""
        clipped = block & (self.region or block)
        return list(filter(self.wanted, parts.cut(clipped, self.stream.chunk))) if clipped.area else []


Bundle = dict[int, Transfer]  # transfers by their numbers, which are made from one picture and have one grid of chunks
Share = tuple[Bundle, Rect]  # one part of one bundle


def run_transfers(transfers: Sequence[Transfer]) -> list[list[Any]]:
    """Return for each transfer the results of its consumer. Each graph is built only when its turn is near.

    Transfers that are made from one picture advance together, block by block, so they share its pixels and their work.
    """
    results: list[list[Any]] = [[] for _ in transfers]
    for block in scheduling.compute_each([functools.partial(_graph, shares) for shares in _shares_by_graph(transfers)]):
        for number, result in block:
            results[number].append(result)
    return results


def count_tasks(array: da.Array) -> int:
    """Count the tasks that stream an array, by building its graphs."""
    transfer = Transfer(Stream.of(array), lambda chunk, raster: None)
    return sum(len(_graph(shares).tasks) for shares in _shares_by_graph([transfer]))


def _bundles(transfers: Sequence[Transfer]) -> list[Bundle]:
    bundles: dict[Any, Bundle] = {}
    for number, transfer in enumerate(transfers):
        source, shape, _, chunk = transfer.stream
        bundles.setdefault((source.arrays[0].name, is_stored(source.arrays), shape[:2], chunk), {})[number] = transfer
    return list(bundles.values())


def _first_stream(bundle: Bundle) -> Stream:
    return next(iter(bundle.values())).stream


def _shares_by_graph(transfers: Sequence[Transfer]) -> Iterator[list[Share]]:
    """Cut large streams into parts. Small streams share a graph, and so do all that may share work."""
    shares: list[Share] = []
    not_stored: list[Share] = []
    area = 0
    for bundle in _bundles(transfers):
        source, shape, _, chunk = _first_stream(bundle)
        if not is_stored(source.arrays):
            not_stored.append((bundle, Rect.of(shape)))
            continue
        for part in parts.parts_of(shape, chunk):
            if area and (source.is_bulky or area + part.area > parts.PART**2):
                yield shares
                shares = []
                area = 0
            shares.append((bundle, part))
            area += part.area
    yield shares + not_stored


def _graph(shares: Sequence[Share]) -> scheduling.Graph:
    name = f"write-{uuid.uuid4().hex}"
    tasks: list[Task] = []
    needed: list[Any] = []
    arrays: list[da.Array] = []
    for bundle, part in shares:
        chunks = _chunks_by_block(bundle, part)
        sources = [bundle[number].stream.source for number in chunks]
        rects = [[Rect.around(each) for each in blocks.values()] for blocks in chunks.values()]
        source_tasks, block_rasters = blocks_of(list(zip(sources, rects, strict=True)))
        needed += source_tasks
        arrays += [array for source in sources for array in source.arrays]
        readers: dict[Rect, dict[int, Any]] = {}  # for each block, the raster of each transfer
        for (number, blocks), own in zip(chunks.items(), block_rasters, strict=True):
            for block, raster in zip(blocks, own, strict=True):
                readers.setdefault(block, {})[number] = raster
        for block, own_rasters in readers.items():
            calls = [(number, bundle[number].consume, chunks[number][block]) for number in own_rasters]
            tasks.append(Task((name, len(tasks)), _consume, DataNode(None, calls), List(*own_rasters.values())))
    return rasters.graph_of(arrays, tasks, needed)


def _chunks_by_block(bundle: Bundle, part: Rect) -> dict[int, dict[Rect, list[Rect]]]:
    """List the chunks that each transfer wants of each block of a part. Whatever has none is left out."""
    source, shape, _, chunk = _first_stream(bundle)
    # The chunks of an array that is not stored would stay in memory until their whole block is done.
    blocks = parts.cut(part, parts.block_shape(shape, chunk) if is_stored(source.arrays) else chunk)
    wanted = {
        number: {block: chunks for block in blocks if (chunks := transfer.chunks_in(block))}
        for number, transfer in bundle.items()
    }
    return {number: chunks for number, chunks in wanted.items() if chunks}


def _consume(
    calls: Sequence[tuple[int, Consumer, Sequence[Rect]]], block_rasters: Sequence[rasters.Raster]
) -> list[tuple[int, Any]]:
    """Hand each chunk of a block to all its consumers in turn, while the pixels under it are still cached."""
    turns = sorted((chunk, place) for place, (_, _, chunks) in enumerate(calls) for chunk in chunks)
    return [(calls[place][0], calls[place][1](chunk, block_rasters[place])) for chunk, place in turns]


def _is_regular(sizes: tuple[int, ...]) -> bool:
    return set(sizes[:-1]) <= {sizes[0]} and 0 < sizes[-1] <= sizes[0]
