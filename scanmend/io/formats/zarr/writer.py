"""This module writes streams into the chunk files of Zarr stores, at full size and as pyramids."""

import functools
from collections.abc import Sequence
from typing import Any

from scanmend.engine.cache import Cache
from scanmend.engine.rasters import Raster, lazy
from scanmend.engine.streaming import Stream, Transfer, run_transfers
from scanmend.io.formats.zarr.metadata import level_path
from scanmend.io.formats.zarr.pyramid import Halved, halved_shapes
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.partial_store import PartialStore
from scanmend.rect import Rect

FRAMES_AT_ONCE = 64  # enough to keep the workers busy on small frames; Dask is slow to cull a graph of thousands
Sizes = dict[str, int]  # of the chunks' files, by their names in the store
# A clean chunk goes to each output in turn, and this keeps its bytes from being fetched again for each.
_CLEAN_CHUNKS: Cache[bytes | None] = Cache(16, lambda data: len(data or b""))


class StoreWriter:
    """This holds the frames that go into one store. `keys` has the pattern of each frame's chunk names."""

    def __init__(self, frames: Sequence[Stream], keys: Sequence[str], store: PartialStore, *, pyramid: bool) -> None:
        self.frames = frames
        self.store = store
        self.levels = [_levels(frame, key, store, pyramid) for frame, key in zip(frames, keys, strict=True)]
        self.receipts = store.receipts()
        self.sizes = Sizes()  # of the chunks that are known to be there

    def checking(self, frame: int, number: int) -> Transfer:
        """Check the chunks that an interrupted run left of a frame's level against their receipts."""
        level = self.levels[frame][number]
        check = functools.partial(_sound_size, self.store, level)
        stream = Stream.of(lazy(level))._replace(chunk=level.block_shape)
        return Transfer(stream, check, lambda chunk: bool(self.store.claimed(level, [chunk], self.receipts)))

    def writing(self, frame: int, number: int) -> Transfer:
        """Write the chunks that a frame's level still lacks."""
        level = self.levels[frame][number]
        stream = Stream.of(lazy(Halved(self.levels[frame][number - 1]))) if number else self.frames[frame]
        write = functools.partial(_write, self.store, level)
        return Transfer(
            stream._replace(chunk=level.block_shape),
            write,
            lambda chunk: self.store.name(level, chunk) not in self.sizes,
        )


def write_levels(writers: Sequence[StoreWriter], beside: Sequence[Transfer] = ()) -> list[list[Any]]:
    """Write the chunks that the stores still lack, first at full size and then at each reduced size.

    The stores advance together, and so do the transfers `beside` them, whose results this returns.
    """
    if not writers:
        return run_transfers(beside)
    results: list[list[Any]] = []
    for start in range(0, max(len(writer.frames) for writer in writers), FRAMES_AT_ONCE):
        group = [(writer, frame) for writer in writers for frame in range(len(writer.frames))[start:][:FRAMES_AT_ONCE]]
        for number in range(max(len(writer.levels[frame]) for writer, frame in group)):
            due = [(writer, frame) for writer, frame in group if number < len(writer.levels[frame])]
            if checks := [(writer, writer.checking(frame, number)) for writer, frame in due if writer.receipts]:
                _run(checks)
            writes = [(writer, writer.writing(frame, number)) for writer, frame in due]
            results += _run(writes, () if start or number else beside)
    return results


def _levels(frame: Stream, key: str, store: PartialStore, pyramid: bool) -> list[ChunkFiles]:
    shapes = [frame.shape, *(halved_shapes(frame.shape) if pyramid else ())]
    return [
        ChunkFiles(
            store.system, f"{store.root}/{level_path(number, len(shapes))}", shape, frame.dtype, frame.chunk, key
        )
        for number, shape in enumerate(shapes)
    ]


def _run(transfers: Sequence[tuple[StoreWriter, Transfer]], beside: Sequence[Transfer] = ()) -> list[list[Any]]:
    """Run transfers, note the sizes that they find with their writers, and return the results of those `beside`."""
    results = run_transfers([*(transfer for _, transfer in transfers), *beside])
    for (writer, _), sizes in zip(transfers, results, strict=False):
        writer.sizes.update((name, size) for name, size in sizes if size)
    return results[len(transfers) :]


def _sound_size(store: PartialStore, level: ChunkFiles, chunk: Rect, _: Raster) -> tuple[str, int | None]:
    return store.name(level, chunk), store.sound_size(level, chunk)


def _write(store: PartialStore, level: ChunkFiles, chunk: Rect, raster: Raster) -> tuple[str, int]:
    """Write a chunk. A clean one keeps its bytes, but is still decoded so that a corrupt one is not passed on."""
    pixels = raster.read(chunk)
    origin = raster.origin(chunk)
    data = None
    if isinstance(origin, ChunkFiles) and origin.block_shape == level.block_shape:
        data = _CLEAN_CHUNKS.get((origin.opening, chunk), functools.partial(origin.stored, chunk))
    return store.name(level, chunk), store.write(level, chunk, data or level.encode(pixels))
