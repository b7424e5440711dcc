"""Writing the chunks of a Zarr store, a block of them in each task and a part of the scan in each graph."""

import functools
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
from dask.task_spec import DataNode, Task

from scanmend.engine import parts, rasters, scheduling
from scanmend.engine.rasters import Raster
from scanmend.engine.sources import is_stored, source_of
from scanmend.io.formats.zarr.metadata import level_path
from scanmend.io.formats.zarr.pyramid import Halved, halved_shapes
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.partial_store import PartialStore
from scanmend.rect import Rect

FRAMES_AT_ONCE = 64  # enough to keep the workers busy on small frames; Dask is slow to cull a graph of thousands
Sizes = dict[str, int]  # of chunks' files, by their names in the store


class Piece(NamedTuple):
    """A part of one level of one frame."""

    pixels: da.Array
    level: ChunkFiles
    rect: Rect
    block: tuple[int, int]


def write_levels(
    arrays: Sequence[da.Array], keys: Sequence[str], store: PartialStore, *, pyramid: bool
) -> tuple[list[list[ChunkFiles]], Sizes]:
    """Write whatever chunks the store still lacks, at full size and then at each reduced one.

    `keys` has the pattern of each frame's chunk names. Gives the levels of each frame, and the size of every chunk.
    """
    frames, levels, receipts, sizes = list[da.Array](), list[list[ChunkFiles]](), store.receipts(), Sizes()
    for array, key in zip(arrays, keys, strict=True):
        pixels = array.rechunk(frames[0].chunks) if frames and array.shape == arrays[0].shape else _regular(array)
        chunk = int(pixels.chunksize[0]), int(pixels.chunksize[1])
        shapes = [pixels.shape, *(halved_shapes(pixels.shape) if pyramid else ())]
        folders = (f"{store.root}/{level_path(number, len(shapes))}" for number in range(len(shapes)))
        frames.append(pixels)
        levels.append(
            [ChunkFiles(store.system, f, s, pixels.dtype, chunk, key) for f, s in zip(folders, shapes, strict=True)]
        )
    for start in range(0, len(frames), FRAMES_AT_ONCE):
        batch = list(zip(frames[start : start + FRAMES_AT_ONCE], levels[start : start + FRAMES_AT_ONCE], strict=True))
        for number in range(max(len(own) for _, own in batch)):
            pieces = [
                piece
                for pixels, own in batch
                if number < len(own)
                for piece in _pieces(rasters.lazy(Halved(own[number - 1])) if number else pixels, own[number])
            ]
            _write_pieces(pieces, store, receipts, sizes)
    return levels, sizes


def count_tasks(array: da.Array) -> int:
    """Those that save it at full size. The graphs are built to count them."""
    pixels, store = _regular(array), PartialStore(None, "", b"", "", 0)
    level = ChunkFiles(None, "", pixels.shape, pixels.dtype, (int(pixels.chunksize[0]), int(pixels.chunksize[1])))
    return sum(len(_writing([piece], store, {}).tasks) for piece in _pieces(pixels, level))


def _pieces(pixels: da.Array, level: ChunkFiles) -> list[Piece]:
    if not is_stored(source_of(pixels).arrays):
        return [Piece(pixels, level, Rect.of(level.shape), level.block_shape)]
    block = parts.block_shape(level.shape, level.block_shape)
    return [Piece(pixels, level, rect, block) for rect in parts.parts_of(level.shape, level.block_shape)]


def _write_pieces(pieces: list[Piece], store: PartialStore, receipts: set[str], sizes: Sizes) -> None:
    groups = list(_grouped(pieces))
    checks = [functools.partial(_checking, group, store, receipts) for group in groups if receipts]
    for builders in (checks, [functools.partial(_writing, group, store, sizes) for group in groups]):
        for found in scheduling.compute_each(builders):
            sizes |= found


def _grouped(pieces: list[Piece]) -> Iterator[list[Piece]]:
    """Small frames share a graph, and so do frames that may share work."""
    group, area = list[Piece](), 0
    for piece in pieces:
        own = piece.rect.area if is_stored(source_of(piece.pixels).arrays) else 0
        if area and area + own > parts.PART**2:
            yield group
            group, area = [], 0
        group.append(piece)
        area += own
    yield group


def _checking(pieces: list[Piece], store: PartialStore, receipts: set[str]) -> scheduling.Graph:
    name, tasks = f"check-{uuid.uuid4().hex}", list[Task]()
    for _, level, rect, shape in pieces:
        for block in parts.cut(rect, shape):
            if claimed := store.claimed(level, parts.cut(block, level.block_shape), receipts):
                tasks.append(Task((name, len(tasks)), _sound_sizes, store, level, DataNode(None, claimed)))
    return rasters.graph_of([], tasks)


def _writing(pieces: list[Piece], store: PartialStore, done: Sizes) -> scheduling.Graph:
    name, tasks, needed, arrays = f"write-{uuid.uuid4().hex}", list[Task](), list[Any](), list[da.Array]()
    for pixels, level, rect, shape in pieces:
        blocks = (parts.cut(block, level.block_shape) for block in parts.cut(rect, shape))
        lacking = [[chunk for chunk in chunks if store.name(level, chunk) not in done] for chunks in blocks]
        if lacking := [chunks for chunks in lacking if chunks]:
            source = source_of(pixels)
            own, held = source.blocks([Rect.around(chunks) for chunks in lacking])
            needed += own
            arrays += source.arrays
            for chunks, raster in zip(lacking, held, strict=True):
                tasks.append(Task((name, len(tasks)), _write, store, level, DataNode(None, chunks), raster))
    return rasters.graph_of(arrays, tasks, needed)


def _regular(pixels: da.Array) -> da.Array:
    """The array on a regular grid, so that each stored chunk has exactly one writer."""
    regular = all(set(sizes[:-1]) <= {sizes[0]} and 0 < sizes[-1] <= sizes[0] for sizes in pixels.chunks)
    if not regular or pixels.numblocks[2] > 1:
        pixels = pixels.rechunk((rasters.CHUNK, rasters.CHUNK, -1))
    return pixels


def _sound_sizes(store: PartialStore, level: ChunkFiles, chunks: Sequence[Rect]) -> Sizes:
    return {store.name(level, rect): size for rect in chunks if (size := store.sound_size(level, rect))}


def _write(store: PartialStore, level: ChunkFiles, chunks: Sequence[Rect], raster: Raster) -> Sizes:
    """A clean chunk keeps its bytes. It is still decoded, so that a corrupt one is not passed on."""
    sizes = Sizes()
    for rect in chunks:
        pixels, origin = raster.read(rect), raster.origin(rect)
        data = (
            origin.stored(rect) if isinstance(origin, ChunkFiles) and origin.block_shape == level.block_shape else None
        )
        sizes[store.name(level, rect)] = store.write(level, rect, data or level.encode(pixels))
    return sizes
