"""This module reads plain Zarr arrays, xarray's groups and OME-Zarr, in Zarr format 2 or 3."""

import base64
import dataclasses
import itertools
import math
import struct
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from scanmend.arrays import Pixels, is_channel_name
from scanmend.engine.rasters import CHUNK, Raster
from scanmend.engine.stacks import FRAME_NAMES
from scanmend.errors import InputError, warn
from scanmend.io.formats.zarr.coordinates import read_coordinates
from scanmend.io.formats.zarr.store import StoredImage, find_picture, ome_attrs
from scanmend.io.metadata.picture import Attrs, Pages, Picture, check_size, choose_page
from scanmend.io.storage.blocks import BlockRaster
from scanmend.io.storage.chunks import as_chunk_files
from scanmend.io.storage.lazy_zarr import zarr
from scanmend.io.storage.location import Location
from scanmend.io.storage.snapshot import Snapshot
from scanmend.rect import Rect

FORMAT_VERSION = 1
MOST_FRAMES = 2**20
NO_DATA = ("_FillValue", "missing_value", "nodata")
OME_KEYS = ("ome", "multiscales", "omero", "_creator", "coordinates")


class ZarrRaster(BlockRaster):
    """This raster reads one (y, x, channel) plane of a Zarr array, whose axes may come in any order."""

    def __init__(
        self, snapshot: Snapshot, array: "zarr.Array[Any]", y: int, x: int, channel: int | None, plane: dict[int, int]
    ) -> None:
        super().__init__(snapshot.location)
        self.array = array
        self.axes = (y, x, channel)
        self.plane = plane
        self.shape = (array.shape[y], array.shape[x], 1 if channel is None else array.shape[channel])
        self.dtype = array.dtype.newbyteorder("=")
        # Tiny chunks are read in groups, which are then large enough to be worth a task.
        height, width = (
            size * (CHUNK // size) if size < CHUNK // 4 else size for size in (array.chunks[y], array.chunks[x])
        )
        if array.chunks[x] > 4 * CHUNK:
            height = array.chunks[y] * max(1, CHUNK**2 // (array.chunks[y] * array.chunks[x]))
        self.block_shape = self.chunk_shape = height, width
        self.snapshot = snapshot
        self.token = tokenize(snapshot.token, array.path, self.axes, plane)

    def decode(self, rect: Rect) -> Pixels:
        try:
            return self._decode(rect)
        finally:
            self.snapshot.verify(self._files(rect))

    def _files(self, rect: Rect) -> list[str]:
        """Return the keys of the chunks or shards that hold the rectangle."""
        if isinstance(self.array.store, zarr.storage.ZipStore):
            return [""]
        spans = {axis: (index, index + 1) for axis, index in self.plane.items()}
        spans |= {self.axes[0]: (rect.top, rect.bottom), self.axes[1]: (rect.left, rect.right)}
        ranges = []
        for axis, side in enumerate(self.array.shards or self.array.chunks):
            start, stop = spans.get(axis, (0, self.array.shape[axis]))
            ranges.append(range(start // side, -(-stop // side)))
        return [self.array.metadata.encode_chunk_key(index) for index in itertools.product(*ranges)]

    def _decode(self, rect: Rect) -> Pixels:
        y, x, channel = self.axes
        index: dict[int, int | slice] = {**self.plane, y: rect.slices[0], x: rect.slices[1]}
        block = np.asarray(self.array[tuple(index.get(axis, slice(None)) for axis in range(self.array.ndim))])
        kept = [axis for axis in range(self.array.ndim) if axis not in self.plane]
        order = [kept.index(axis) for axis in (y, x, channel) if axis is not None]
        return np.ascontiguousarray(np.atleast_3d(block.transpose(order)), self.dtype)


def read_zarr(path: Location, page: int | None) -> Picture:
    return _read(path, page, every=False).pictures[0]


def read_zarr_pages(path: Location) -> Pages:
    return _read(path, None, every=True)


def _read(path: Location, page: int | None, *, every: bool) -> Pages:
    node, array, names, _ = found = find_picture(path)
    y, x, channel = _find_axes(path, array.shape, names and [name.lower() for name in names])
    others = {axis: size for axis, size in enumerate(array.shape) if axis not in (y, x, channel)}
    count = math.prod(others.values())
    numbers = range(count) if every else [choose_page(path, count, page)]
    if array.dtype.kind not in "buif":
        raise InputError(f"cannot read {path}: it holds {array.dtype}, not pixels")
    if count > MOST_FRAMES and every:
        raise InputError(f"cannot read {path}: it claims {count:,} frames, over the limit of {MOST_FRAMES:,}")
    snapshot = Snapshot(path, "" if isinstance(array.store, zarr.storage.ZipStore) else array.path)
    planes = [dict(zip(others, map(int, np.unravel_index(n, list(others.values()))), strict=True)) for n in numbers]
    rasters = [_raster(ZarrRaster(snapshot, array, y, x, channel, plane)) for plane in planes]
    dims = [names[axis] if names and names[axis] != "None" else f"axis{axis}" for axis in range(array.ndim)]
    ours = {y: "y", x: "x", channel: "channel"} | ({min(others): "page"} if not names and len(others) == 1 else {})
    coords = _coords(path, found, {dim: ours.get(axis, dim) for axis, dim in enumerate(dims)}, rasters[0].shape[2])
    dims = [ours.get(axis, dim) for axis, dim in enumerate(dims)]
    steps = _steps(node)
    along = {name: each for name, each in coords.items() if set(each.dims) & {dims[axis] for axis in others}}
    if not every:
        coords |= {name: each[planes[0][dims.index(str(each.dims[0]))]] for name, each in along.items()}
        along = {}
    if "scanmend" in node.attrs:
        picture = Picture(rasters[0], _own_attrs(path, node))
    else:
        picture = _foreign(path, found, Picture(rasters[0], _foreign_attrs(node, array, y, x)), steps, (y, x))
    picture = dataclasses.replace(picture, coords={name: each for name, each in coords.items() if name not in along})
    frame_axes = {dims[axis]: steps[axis] for axis in others if steps.get(axis)}
    return Pages(
        [dataclasses.replace(picture, raster=raster) for raster in rasters],
        {dims[axis]: size for axis, size in others.items()},
        {"frame_axes": frame_axes} if frame_axes else {},
        along,
    )


def _raster(general: ZarrRaster) -> Raster:
    """Return a faster raster that reads the chunk files directly if their encoding allows, and else `general`."""
    array = general.array
    axes = tuple(axis for axis in general.axes if axis is not None)
    check_size(general.paths[0], general.shape, block_bytes=math.prod(array.chunks) * array.dtype.itemsize)
    direct = None if isinstance(array.store, zarr.storage.ZipStore) else as_chunk_files(general.snapshot, array, axes)
    if direct is None or direct.chunk_shape != general.chunk_shape:
        return general
    direct.token = general.token
    return direct


def _coords(path: Location, found: StoredImage, dims: dict[str, str], channels: int) -> dict[str, xr.Variable]:
    coords = read_coordinates(path, found, dims) if found.names else {}
    labels = [each.get("label") for each in ome_attrs(found.node).get("omero", {}).get("channels", ())]
    if len(labels) == channels and all(labels) and not any(each.dims == ("channel",) for each in coords.values()):
        coords["channel"] = xr.Variable("channel", [str(label) for label in labels])
    return coords


def _steps(node: Any) -> dict[int, Attrs]:
    """Return OME's scale, translation and unit for each axis, or an empty entry where they are the defaults."""
    steps: dict[int, Attrs] = {}
    for image in ome_attrs(node).get("multiscales", [])[:1]:
        changes = [
            *image["datasets"][0].get("coordinateTransformations", ()),
            *image.get("coordinateTransformations", ()),
        ]
        for axis, described in enumerate(image.get("axes", ())):
            scale = 1.0
            start = 0.0
            for change in changes:
                factor = change["scale"][axis] if "scale" in change else 1
                scale = scale * factor
                start = start * factor + (change["translation"][axis] if "translation" in change else 0)
            step = {
                "scale": scale,
                "translation": start,
                "unit": described.get("unit") if isinstance(described, dict) else None,
            }
            steps[axis] = step if (scale, start, step["unit"]) != (1, 0, None) else {}
    return steps


def _foreign(
    path: Location, found: StoredImage, picture: Picture, steps: dict[int, Attrs], axes: tuple[int, int]
) -> Picture:
    """Add the OME and group attributes to a picture from a store that another program wrote."""
    node = found.node
    ome = ome_attrs(found.node)
    if "multiscales" in ome and (labels := node.get("labels")) is not None and ome_attrs(labels).get("labels"):
        warn(f"{path}: its label images are not kept")
    origin = [steps.get(axis, {}).get("translation", 0.0) for axis in axes]
    size = [*(steps.get(axis, {}).get("scale", 1.0) for axis in axes), steps.get(axes[1], {}).get("unit")]
    others = {name: value for name, value in node.attrs.items() if name not in OME_KEYS and node is not found.array}
    return picture.revised(
        pixel_size=size if size != [1, 1, None] else None,
        ome_origin=origin if any(origin) else None,
        omero=ome.get("omero"),
        zarr_group_attrs=others,
        nodata=_no_data(found.array, "multiscales" in ome),
    )


def _no_data(array: Any, ome: bool) -> float | None:
    """Return the array's no-data value, if it has one.

    xarray stores it in base 64 in format 3. In format 2 it uses Zarr's own fill value, where 0 is only a default.
    """
    value = next((array.attrs[name] for name in NO_DATA if name in array.attrs), None)
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        (value,) = struct.unpack("<d", base64.b64decode(value))
    if value is None and "_ARRAY_DIMENSIONS" in array.attrs and not ome and array.metadata.fill_value:
        value = array.metadata.fill_value.item()
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def _own_attrs(path: Location, node: Any) -> dict[str, Any]:
    own = node.attrs["scanmend"]
    if own["version"] > FORMAT_VERSION:
        raise InputError(f"cannot read {path}: a newer scanmend wrote it (format {own['version']})")
    return dict(own["attrs"])


def _foreign_attrs(node: Any, array: Any, y: int, x: int) -> dict[str, Any]:
    """Return the array's own attributes and OME's pixel size, as version 0.1.0 read them."""
    plain = {name: value for name, value in array.attrs.items() if name not in ("_ARRAY_DIMENSIONS", "coordinates")}
    attrs: dict[str, Any] = {"zarr_attrs": plain} if plain else {}
    for image in node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]:
        for step in image["datasets"][0].get("coordinateTransformations", [])[:1]:
            size = [step["scale"][y], step["scale"][x], image["axes"][x].get("unit")]
            attrs |= {"pixel_size": size} if size != [1, 1, None] else {}
    return attrs


def _find_axes(path: Location, shape: tuple[int, ...], names: list[str] | None) -> tuple[int, int, int | None]:
    """Return the numbers of the y, x and channel axes."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"cannot read {path}: an array of shape {shape} is not an image")
    axes = list(range(len(shape)))
    channel = next((axis for axis, name in enumerate(names or ()) if is_channel_name(name)), None)
    if names and "y" in names and "x" in names:
        return names.index("y"), names.index("x"), channel
    free = [axis for axis, name in enumerate(names or ()) if name not in FRAME_NAMES and axis != channel]
    if len(free) == 2:
        return free[0], free[1], channel
    if channel is None and len(shape) > 2:
        # Unnamed axes are (y, x, channel), unless only the axis before the last two can be channels.
        channel = axes[-3] if shape[-3] <= 4 < min(shape[-2:]) and shape[-1] > 16 else axes[-1]
    *_, y, x = (axis for axis in axes if axis != channel or len(shape) == 2)
    return y, x, channel if len(shape) > 2 else None
