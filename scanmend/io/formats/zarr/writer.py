"""Writing the chunks of a Zarr store. Each is written by the one task that makes it."""

from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
from dask.task_spec import Task, TaskRef

from scanmend import rasters
from scanmend.arrays import Pixels
from scanmend.io.formats.zarr.metadata import level_path
from scanmend.io.formats.zarr.pyramid import halved, halved_shapes
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.partial_store import PartialStore
from scanmend.rect import Rect

FRAMES_AT_ONCE = 64  # enough to keep the workers busy on small frames; Dask is slow to cull a graph of thousands


class Frame(NamedTuple):
    pixels: da.Array
    levels: list[ChunkFiles]


def write_levels(
    arrays: Sequence[da.Array], keys: Sequence[str], store: PartialStore, *, pyramid: bool
) -> tuple[list[list[ChunkFiles]], dict[str, int]]:
    """Write whatever chunks the store still lacks, at full size and then at each reduced one.

    `keys` has the pattern of each frame's chunk names. Gives the levels of each frame, and the size of every chunk's
    file by its name in the store.
    """
    frames, receipts, sizes = list[Frame](), store.receipts(), dict[str, int]()
    for array, key in zip(arrays, keys, strict=True):
        pixels = (
            array.rechunk(frames[0].pixels.chunks) if frames and array.shape == arrays[0].shape else _regular(array)
        )
        chunk = int(pixels.chunksize[0]), int(pixels.chunksize[1])
        shapes = [pixels.shape, *(halved_shapes(pixels.shape) if pyramid else ())]
        folders = (f"{store.root}/{level_path(number, len(shapes))}" for number in range(len(shapes)))
        levels = [
            ChunkFiles(store.system, f, s, pixels.dtype, chunk, key) for f, s in zip(folders, shapes, strict=True)
        ]
        frames.append(Frame(pixels, levels))
    for start in range(0, len(frames), FRAMES_AT_ONCE):
        batch = frames[start : start + FRAMES_AT_ONCE]
        for number in range(max(len(frame.levels) for frame in batch)):
            sizes |= _write_level([frame for frame in batch if number < len(frame.levels)], number, store, receipts)
    return [frame.levels for frame in frames], sizes


def _write_level(frames: list[Frame], number: int, store: PartialStore, receipts: set[str]) -> dict[str, int]:
    first, levels = frames[0].pixels, [frame.levels[number] for frame in frames]
    graph, name = rasters.extend([frame.pixels.dask for frame in frames], {}), f"write-{levels[0].token}"
    every = da.Array(graph, first.name, first.chunks, meta=first._meta)
    claimed = [(level, rect) for level in levels for rect in store.claimed(level, receipts)]
    checks = [Task((f"check-{name}", i), store.sound_size, *each) for i, each in enumerate(claimed)]
    sound = zip(claimed, rasters.compute(every, name, checks), strict=True)
    done = {level.file(rect): size for (level, rect), size in sound if size}
    tasks: dict[str, Task] = {}
    for position, (frame, level) in enumerate(zip(frames, levels, strict=True)):
        original, untouched = rasters.untouched(frame.pixels)
        copies = isinstance(original, ChunkFiles) and original.block_shape == level.block_shape
        for rect in (rect for rect in level.rects() if level.file(rect) not in done):
            index = rect.top // level.block_shape[0], rect.left // level.block_shape[1], 0
            key = (name, position, *index)
            if number:
                task = Task(key, _write, store, level, rect, Task(None, halved, frame.levels[number - 1], rect))
            elif original and copies and index in untouched:
                task = Task(key, _copy, store, level, rect, TaskRef(rasters.raster_key(f"read-{original.token}")))
            else:
                task = Task(key, _write, store, level, rect, TaskRef((frame.pixels.name, *index)))
            tasks[level.file(rect)] = task
    done.update(zip(tasks, rasters.compute(every, name, list(tasks.values())), strict=True))
    return {file.removeprefix(store.root + "/"): size for file, size in done.items()}


def _regular(pixels: da.Array) -> da.Array:
    """The array on a regular grid, so that each stored chunk has exactly one writer."""
    regular = all(set(sizes[:-1]) <= {sizes[0]} and 0 < sizes[-1] <= sizes[0] for sizes in pixels.chunks)
    if not regular or pixels.numblocks[2] > 1:
        pixels = pixels.rechunk((rasters.CHUNK, rasters.CHUNK, -1))
    return pixels


def _write(store: PartialStore, level: ChunkFiles, rect: Rect, chunk: Pixels) -> int:
    return store.write(level, rect, level.encode(chunk))


def _copy(store: PartialStore, level: ChunkFiles, rect: Rect, original: ChunkFiles) -> int:
    """A clean chunk keeps its bytes. It is still decoded, so that a corrupt one is not passed on."""
    chunk = original.read(rect)
    return store.write(level, rect, original.stored(rect) or level.encode(chunk))
