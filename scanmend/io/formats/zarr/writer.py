"""Writing OME-Zarr 0.5 that xarray opens too. Each chunk is written by the one task that makes it."""

import json
from typing import Any

import dask.array as da
from dask.task_spec import Task, TaskRef

from scanmend import rasters
from scanmend.arrays import Pixels
from scanmend.io.formats.zarr.pyramid import halved, halved_shapes
from scanmend.io.formats.zarr.reader import FORMAT_VERSION
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.partial_store import PartialStore
from scanmend.rect import Rect


def write_levels(pixels: da.Array, store: PartialStore, *, pyramid: bool) -> tuple[list[ChunkFiles], dict[str, int]]:
    """Write whatever chunks the store still lacks, at full size and then at each reduced one.

    Gives the levels, and the size of every chunk's file by its name in the store.
    """
    pixels, receipts, sizes = _regular(pixels), store.receipts(), dict[str, int]()
    chunk = int(pixels.chunksize[0]), int(pixels.chunksize[1])
    shapes = [pixels.shape, *(halved_shapes(pixels.shape) if pyramid else ())]
    levels = [
        ChunkFiles(store.system, f"{store.root}/{_path(n, len(shapes))}", shape, pixels.dtype, chunk)
        for n, shape in enumerate(shapes)
    ]
    original, untouched = rasters.untouched(pixels)
    copies = isinstance(original, ChunkFiles) and original.block_shape == chunk
    original_key = rasters.raster_key(f"read-{original.token}") if original else ""
    for number, level in enumerate(levels):
        name, claimed = f"write-{level.token}", store.claimed(level, receipts)
        checks = [Task((f"check-{name}", *rect), store.sound_size, level, rect) for rect in claimed]
        done = {rect: size for rect, size in zip(claimed, rasters.compute(pixels, name, checks), strict=True) if size}
        missing, tasks = [rect for rect in level.rects() if rect not in done], []
        for rect in missing:
            index = rect.top // chunk[0], rect.left // chunk[1], 0
            if number:
                tasks.append(
                    Task((name, *index), _write, store, level, rect, Task(None, halved, levels[number - 1], rect))
                )
            elif copies and index in untouched:
                tasks.append(Task((name, *index), _copy, store, level, rect, TaskRef(original_key)))
            else:
                tasks.append(Task((name, *index), _write, store, level, rect, TaskRef((pixels.name, *index))))
        done.update(zip(missing, rasters.compute(pixels, name, tasks), strict=True))
        sizes |= {level.file(rect).removeprefix(store.root + "/"): size for rect, size in done.items()}
    return levels, sizes


def write_metadata(store: PartialStore, levels: list[ChunkFiles], attrs: dict[str, Any]) -> dict[str, int]:
    """The root's goes last: until then nothing opens the store as a scan. Gives the size of each file by its name."""
    group: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    documents = {}
    for number, level in enumerate(levels):
        documents[f"{_path(number, len(levels))}/zarr.json"] = _json(level.metadata(attrs.get("zarr_attrs")))
        if len(levels) > 1:
            documents[f"level{number}/zarr.json"] = json.dumps(group).encode()
    *sizes, unit = attrs.get("pixel_size", (1.0, 1.0, None))
    space = {"type": "space"} | ({"unit": unit} if unit else {})
    axes = [{"name": "channel", "type": "channel"}, {"name": "y"} | space, {"name": "x"} | space]
    datasets = [
        {
            "path": _path(number, len(levels)),
            "coordinateTransformations": [
                {"type": "scale", "scale": [1.0, *(size * 2**number for size in sizes)]},
                {"type": "translation", "translation": [0.0, *(size * (2**number - 1) / 2 for size in sizes)]},
            ],
        }
        for number in range(len(levels))
    ]
    group["attributes"] = {
        "ome": {"version": "0.5", "multiscales": [{"name": "image", "axes": axes, "datasets": datasets}]},
        "scanmend": {"version": FORMAT_VERSION, "attrs": attrs},
    }
    documents["zarr.json"] = _json(group)
    store.verify()
    for name, document in documents.items():
        store.system.pipe_file(f"{store.root}/{name}", document)
    return {name: len(document) for name, document in documents.items()}


def _json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=2, default=_plain).encode()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _path(level: int, count: int) -> str:
    """In a pyramid each level has a group of its own, because xarray wants one size for each dimension."""
    return f"level{level}/image" if count > 1 else "image"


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
