"""Writing OME-Zarr 0.5 that xarray opens too. Each chunk is written by the one task that makes it."""

import json
from typing import Any

import dask.array as da
from dask.task_spec import Task, TaskRef

from scanmend import rasters
from scanmend.arrays import Pixels
from scanmend.io.chunks import ChunkFiles
from scanmend.io.draft import Draft
from scanmend.io.pyramid import halved, halved_shapes
from scanmend.io.zarr_reader import FORMAT_VERSION
from scanmend.rect import Rect


def write_levels(pixels: da.Array, draft: Draft, *, pyramid: bool) -> list[ChunkFiles]:
    """Write whatever chunks the draft still lacks, at full size and then at each reduced one."""
    pixels, receipts = _regular(pixels), draft.receipts()
    chunk = int(pixels.chunksize[0]), int(pixels.chunksize[1])
    shapes = [pixels.shape, *(halved_shapes(pixels.shape) if pyramid else ())]
    levels = [
        ChunkFiles(draft.system, f"{draft.store}/{_path(n, len(shapes))}", shape, pixels.dtype, chunk)
        for n, shape in enumerate(shapes)
    ]
    original, untouched = rasters.untouched(pixels)
    copies = isinstance(original, ChunkFiles) and original.block_shape == chunk
    for number, level in enumerate(levels):
        name, claimed = f"write-{level.token}", draft.claimed(level, receipts)
        checks = [Task((f"check-{name}", *rect), draft.is_sound, level, rect) for rect in claimed]
        done = {rect for rect, sound in zip(claimed, rasters.compute(pixels, name, checks), strict=True) if sound}
        tasks = []
        for rect in level.rects():
            index = rect.top // chunk[0], rect.left // chunk[1], 0
            if rect in done:
                continue
            if number:
                tasks.append(
                    Task((name, *index), _write, draft, level, rect, Task(None, halved, levels[number - 1], rect))
                )
            elif copies and index in untouched:
                tasks.append(Task((name, *index), _copy, draft, level, rect, original))
            else:
                tasks.append(Task((name, *index), _write, draft, level, rect, TaskRef((pixels.name, *index))))
        rasters.compute(pixels, name, tasks)
    return levels


def describe(draft: Draft, levels: list[ChunkFiles], attrs: dict[str, Any]) -> None:
    """Write the metadata, the root's last: until then nothing opens the store as a scan."""
    group: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    for number, level in enumerate(levels):
        level.describe(attrs.get("zarr_attrs"))
        if len(levels) > 1:
            draft.system.pipe_file(f"{draft.store}/level{number}/zarr.json", json.dumps(group).encode())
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
    draft.system.pipe_file(f"{draft.store}/zarr.json", json.dumps(group, indent=2, default=_plain).encode())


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


def _write(draft: Draft, level: ChunkFiles, rect: Rect, chunk: Pixels) -> None:
    draft.write(level, rect, level.encode(chunk))


def _copy(draft: Draft, level: ChunkFiles, rect: Rect, original: ChunkFiles) -> None:
    """A clean chunk keeps its bytes. It is still decoded, so that a corrupt one is not passed on."""
    chunk = original.read(rect)
    draft.write(level, rect, original.stored(rect) or level.encode(chunk))
