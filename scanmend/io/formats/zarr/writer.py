"""This module writes streams into the chunk files of a Zarr store, at full size and as a pyramid."""

import functools
from collections.abc import Sequence

from scanmend.engine.rasters import Raster, lazy
from scanmend.engine.streaming import Stream, Transfer, run_transfers
from scanmend.io.formats.zarr.metadata import level_path
from scanmend.io.formats.zarr.pyramid import Halved, halved_shapes
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.partial_store import PartialStore
from scanmend.rect import Rect

FRAMES_AT_ONCE = 64  # enough to keep the workers busy on small frames; Dask is slow to cull a graph of thousands
Sizes = dict[str, int]  # of the chunks' files, by their names in the store


def write_levels(
    frames: Sequence[Stream], keys: Sequence[str], store: PartialStore, *, pyramid: bool
) -> tuple[list[list[ChunkFiles]], Sizes]:
    """Write the chunks that the store still lacks, first at full size and then at each reduced size.

    `keys` has the pattern of each frame's chunk names. This returns the levels of each frame, and every chunk's size.
    """
    pyramids = [_levels(frame, key, store, pyramid) for frame, key in zip(frames, keys, strict=True)]
    receipts = store.receipts()
    sizes = Sizes()
    for start in range(0, len(frames), FRAMES_AT_ONCE):
        group = list(zip(frames[start : start + FRAMES_AT_ONCE], pyramids[start : start + FRAMES_AT_ONCE], strict=True))
        for number in range(max(len(levels) for _, levels in group)):
            pairs = [
                (Stream.of(lazy(Halved(levels[number - 1]))) if number else frame, levels[number])
                for frame, levels in group
                if number < len(levels)
            ]
            if receipts:
                sizes |= _run([_checking(level, store, receipts) for _, level in pairs])
            sizes |= _run([_writing(stream, level, store, sizes) for stream, level in pairs])
    return pyramids, sizes


def _levels(frame: Stream, key: str, store: PartialStore, pyramid: bool) -> list[ChunkFiles]:
    shapes = [frame.shape, *(halved_shapes(frame.shape) if pyramid else ())]
    return [
        ChunkFiles(
            store.system, f"{store.root}/{level_path(number, len(shapes))}", shape, frame.dtype, frame.chunk, key
        )
        for number, shape in enumerate(shapes)
    ]


def _run(transfers: Sequence[Transfer]) -> Sizes:
    return {name: size for sizes in run_transfers(transfers) for name, size in sizes.items()}


def _checking(level: ChunkFiles, store: PartialStore, receipts: set[str]) -> Transfer:
    """Check the chunks that an interrupted run left against their receipts."""
    check = functools.partial(_sound_sizes, store, level)
    stream = Stream.of(lazy(level))._replace(chunk=level.block_shape)
    return Transfer(stream, check, lambda chunk: bool(store.claimed(level, [chunk], receipts)))


def _writing(stream: Stream, level: ChunkFiles, store: PartialStore, done: Sizes) -> Transfer:
    write = functools.partial(_write, store, level)
    return Transfer(stream._replace(chunk=level.block_shape), write, lambda chunk: store.name(level, chunk) not in done)


def _sound_sizes(store: PartialStore, level: ChunkFiles, chunks: Sequence[Rect], _: Raster) -> Sizes:
    return {store.name(level, rect): size for rect in chunks if (size := store.sound_size(level, rect))}


def _write(store: PartialStore, level: ChunkFiles, chunks: Sequence[Rect], raster: Raster) -> Sizes:
    """Write some chunks. A clean one keeps its bytes, but is still decoded so that a corrupt one is not passed on."""
    sizes = Sizes()
    for rect in chunks:
        pixels = raster.read(rect)
        origin = raster.origin(rect)
        data = None
        if isinstance(origin, ChunkFiles) and origin.block_shape == level.block_shape:
            data = origin.stored(rect)
        sizes[store.name(level, rect)] = store.write(level, rect, data or level.encode(pixels))
    return sizes
