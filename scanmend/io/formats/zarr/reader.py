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
from scanmend.io.formats.zarr.attributes import is_no_data, is_omero, is_scale, list_of, sound_attrs
from scanmend.io.formats.zarr.coordinates import read_coordinates
from scanmend.io.formats.zarr.multiscales import ome_attrs, plain_names
from scanmend.io.formats.zarr.store import StoredImage, find_picture
from scanmend.io.metadata.picture import EVERY, Attrs, Page, Pages, Picture, check_size, choose_pages
from scanmend.io.storage.blocks import BlockRaster
from scanmend.io.storage.chunks import as_chunk_files
from scanmend.io.storage.lazy_zarr import zarr
from scanmend.io.storage.location import Location
from scanmend.io.storage.snapshot import Snapshot
from scanmend.rect import Rect

FORMAT_VERSION = 1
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


def read_zarr(path: Location, page: Page) -> Pages:
    from scanmend.io.formats.zarr.bounded import bounded

    node, array, names, _, axes = found = find_picture(path)
    plain = plain_names(axes) if axes else names
    y, x, channel = _find_axes(path, array.shape, plain and [name.lower() for name in plain])
    others = {axis: size for axis, size in enumerate(array.shape) if axis not in (y, x, channel)}
    numbers = choose_pages(path, math.prod(others.values()), page)
    if array.dtype.kind not in "buif":
        raise InputError(f"cannot read {path}: it holds {array.dtype}, not pixels")
    snapshot = Snapshot(path, "" if isinstance(array.store, zarr.storage.ZipStore) else array.path)
    planes = [dict(zip(others, map(int, np.unravel_index(n, list(others.values()))), strict=True)) for n in numbers]
    readable = bounded(array)
    rasters = [_raster(ZarrRaster(snapshot, readable, y, x, channel, plane), array) for plane in planes]
    own, dims = (
        [each[axis] if each and each[axis] != "None" else f"axis{axis}" for axis in range(array.ndim)]
        for each in (names, plain)
    )
    ours = {y: "y", x: "x", channel: "channel"} | ({min(others): "page"} if not names and len(others) == 1 else {})
    dims = [ours.get(axis, dim) for axis, dim in enumerate(dims)]
    coords = _coords(path, found, dict(zip(own, dims, strict=True)), rasters[0].shape[2])
    steps = dict(enumerate(axis.step for axis in axes))
    along = {name: each for name, each in coords.items() if set(each.dims) & {dims[axis] for axis in others}}
    if page != EVERY:
        coords |= {name: each[planes[0][dims.index(str(each.dims[0]))]] for name, each in along.items()}
        along = {}
    if "scanmend" in node.attrs:
        picture = Picture(rasters[0], sound_attrs(path, _own_attrs(node), rasters[0].shape[2]))
    else:
        picture = _foreign(path, found, Picture(rasters[0], _foreign_attrs(found, y, x)), steps, (y, x))
    picture = dataclasses.replace(picture, coords={name: each for name, each in coords.items() if name not in along})
    frame_axes = {dims[axis]: steps[axis] for axis in others if steps.get(axis)}
    return Pages(
        [dataclasses.replace(picture, raster=raster) for raster in rasters],
        {dims[axis]: size for axis, size in others.items()},
        {"frame_axes": frame_axes} if frame_axes else {},
        along,
    )


def _raster(general: ZarrRaster, array: "zarr.Array[Any]") -> Raster:
    """Return a faster raster that reads the chunk files directly if their encoding allows, and else `general`."""
    axes = tuple(axis for axis in general.axes if axis is not None)
    check_size(general.paths[0], general.shape, block_bytes=math.prod(array.chunks) * array.dtype.itemsize)
    direct = None if isinstance(array.store, zarr.storage.ZipStore) else as_chunk_files(general.snapshot, array, axes)
    if direct is None or direct.chunk_shape != general.chunk_shape:
        return general
    direct.token = general.token
    return direct


def _coords(path: Location, found: StoredImage, dims: dict[str, str], channels: int) -> dict[str, xr.Variable]:
    coords = read_coordinates(path, found, dims) if found.names else {}
    omero = ome_attrs(found.node).get("omero")
    labels = [each.get("label") for each in omero.get("channels", ())] if omero and is_omero(omero) else []
    if len(labels) == channels and all(labels) and not any(each.dims == ("channel",) for each in coords.values()):
        coords["channel"] = xr.Variable("channel", [str(label) for label in labels])
    return coords


def _foreign(
    path: Location, found: StoredImage, picture: Picture, steps: dict[int, Attrs], axes: tuple[int, int]
) -> Picture:
    """Add the OME and group attributes to a picture from a store that another program wrote."""
    node = found.node
    ome = ome_attrs(found.node)
    if "multiscales" in ome and (labels := node.get("labels")) is not None and ome_attrs(labels).get("labels"):
        warn(f"{path}: its label images are not kept")
    if not is_omero(ome.get("omero") or {}):
        warn(f"{path}: its omero display settings have a wrong type, and are not kept")
        del ome["omero"]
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
    return float(value) if isinstance(value, int | float) and is_no_data(value) and math.isfinite(value) else None


def _own_attrs(node: Any) -> Attrs:
    match node.attrs["scanmend"]:
        case {"version": int(version)} if version > FORMAT_VERSION:
            raise ValueError(f"a newer scanmend wrote it (format {version})")
        case {"version": int(), "attrs": dict(attrs)}:
            return dict(attrs)
    raise ValueError("its attribute scanmend lacks a whole number as its version, or an object as its attrs")


def _foreign_attrs(found: StoredImage, y: int, x: int) -> Attrs:
    """Return the array's own attributes and OME's pixel size, as version 0.1.0 read them."""
    array = found.array
    plain = {name: value for name, value in array.attrs.items() if name not in ("_ARRAY_DIMENSIONS", "coordinates")}
    attrs: dict[str, Any] = {"zarr_attrs": plain} if plain else {}
    match ome_attrs(found.node).get("multiscales"):
        case [{"axes": _, "datasets": [{"coordinateTransformations": [{"scale": scale}, *_]}, *_]}, *_]:
            if list_of(is_scale, array.ndim)(scale):
                size = [scale[y], scale[x], found.axes[x].step.get("unit")]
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
