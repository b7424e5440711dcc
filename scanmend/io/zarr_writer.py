"""Writing OME-Zarr 0.5 that xarray opens too."""

from pathlib import Path
from typing import Any

import dask
import dask.array as da
import zarr
from dask.task_spec import Task, TaskRef
from zarr.codecs import TransposeCodec, ZstdCodec

from scanmend import rasters
from scanmend.arrays import Pixels
from scanmend.io.zarr_reader import FORMAT_VERSION
from scanmend.rect import Rect

ARRAY = "image"


def write_zarr(pixels: da.Array, attrs: dict[str, Any], folder: Path) -> None:
    pixels = _regular(pixels)
    height, width, channels = pixels.shape
    # OME-Zarr wants channels first; the transpose codec keeps them interleaved on disk, as they are in memory.
    array = zarr.create_array(
        folder / ARRAY,
        shape=(channels, height, width),
        chunks=(channels, int(pixels.chunksize[0]), int(pixels.chunksize[1])),
        dtype=pixels.dtype,
        filters=[TransposeCodec(order=(1, 2, 0))],
        compressors=ZstdCodec(level=1),
        dimension_names=("channel", "y", "x"),
    )
    name = f"write-{dask.base.tokenize(pixels.name, folder)}"
    tasks = [
        Task((name, *index), _write_chunk, array, rect, TaskRef((pixels.name, *index)))
        for index, rect in rasters.blocks(pixels.chunks)
    ]
    rasters.compute(pixels, name, tasks)
    # The group's own metadata comes last: until it is there, nothing opens the folder as a scan.
    zarr.open_group(
        folder, mode="a", attributes={"ome": _ome(), "scanmend": {"version": FORMAT_VERSION, "attrs": attrs}}
    )


def _regular(pixels: da.Array) -> da.Array:
    """The array on a regular grid, so that each stored chunk has exactly one writer."""
    regular = all(set(sizes[:-1]) <= {sizes[0]} and sizes[-1] <= sizes[0] for sizes in pixels.chunks)
    if not regular or pixels.numblocks[2] > 1:
        pixels = pixels.rechunk((rasters.CHUNK, rasters.CHUNK, -1))
    return pixels


def _write_chunk(array: zarr.Array[Any], rect: Rect, chunk: Pixels) -> None:
    array[:, rect.top : rect.bottom, rect.left : rect.right] = chunk.transpose(2, 0, 1)


def _ome() -> dict[str, Any]:
    axes = [{"name": "channel", "type": "channel"}, {"name": "y", "type": "space"}, {"name": "x", "type": "space"}]
    datasets = [{"path": ARRAY, "coordinateTransformations": [{"type": "scale", "scale": [1.0, 1.0, 1.0]}]}]
    return {"version": "0.5", "multiscales": [{"name": ARRAY, "axes": axes, "datasets": datasets}]}
