"""Reading Zarr: plain arrays, xarray's groups and OME-Zarr, in format 2 or 3."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from dask.base import tokenize

from scanmend.arrays import Pixels, is_channel_name
from scanmend.errors import InputError
from scanmend.io.metadata.picture import Picture, check_size, choose_page
from scanmend.io.storage.blocks import BlockRaster
from scanmend.io.storage.chunks import as_chunk_files
from scanmend.io.storage.location import Location
from scanmend.io.storage.snapshot import Snapshot
from scanmend.rasters import CHUNK, Raster
from scanmend.rect import Rect

FORMAT_VERSION = 1


class ZarrRaster(BlockRaster):
    """One (y, x, channel) plane of a Zarr array, whose axes may come in any order."""

    def __init__(
        self, path: Location, array: zarr.Array[Any], y: int, x: int, channel: int | None, plane: dict[int, int]
    ) -> None:
        super().__init__(path)
        self.array, self.axes, self.plane = array, (y, x, channel), plane
        self.shape = (array.shape[y], array.shape[x], 1 if channel is None else array.shape[channel])
        self.dtype = array.dtype.newbyteorder("=")
        # Tiny chunks are read in groups, which are then large enough to be worth a task.
        height, width = (
            size * (CHUNK // size) if size < CHUNK // 4 else size for size in (array.chunks[y], array.chunks[x])
        )
        if array.chunks[x] > 4 * CHUNK:
            height = array.chunks[y] * max(1, CHUNK**2 // (array.chunks[y] * array.chunks[x]))
        self.block_shape = self.chunk_shape = height, width
        self.snapshot = Snapshot(path, array.path)
        self.token = tokenize(self.snapshot.token, self.axes, plane)

    def decode(self, rect: Rect) -> Pixels:
        try:
            return self._decode(rect)
        finally:
            self.snapshot.verify(self._files(rect))

    def _files(self, rect: Rect) -> list[str]:
        """Of the chunks or shards that hold the rectangle."""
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
    try:
        store = zarr.storage.LocalStore(Path(path), read_only=True) if path.is_local else path.path
        node = zarr.open(store, mode="r")
    except (FileNotFoundError, zarr.errors.BaseZarrError):
        raise InputError(f"cannot read {path}: there is no finished Zarr store there") from None
    array, names = _find_array(path, node)
    y, x, channel = _find_axes(path, array.shape, names)
    others = [axis for axis in range(array.ndim) if axis not in (y, x, channel)]
    extents = [array.shape[axis] for axis in others]
    plane = np.unravel_index(choose_page(path, math.prod(extents), page), extents)
    if array.dtype.kind not in "buif":
        raise InputError(f"cannot read {path}: it holds {array.dtype}, not pixels")
    general = ZarrRaster(path, array, y, x, channel, dict(zip(others, map(int, plane), strict=True)))
    check_size(path, general.shape, block_bytes=math.prod(array.chunks) * array.dtype.itemsize)
    raster: Raster = general
    direct = as_chunk_files(general.snapshot, array, (y, x) if channel is None else (y, x, channel))
    if direct is not None and direct.chunk_shape == general.chunk_shape:
        direct.token, raster = general.token, direct
    return Picture(raster, _own_attrs(path, node) if "scanmend" in node.attrs else _foreign_attrs(node, array, y, x))


def _own_attrs(path: Location, node: Any) -> dict[str, Any]:
    own = node.attrs["scanmend"]
    if own["version"] > FORMAT_VERSION:
        raise InputError(f"cannot read {path}: a newer scanmend wrote it (format {own['version']})")
    return dict(own["attrs"])


def _foreign_attrs(node: Any, array: Any, y: int, x: int) -> dict[str, Any]:
    """The array's attributes, which may say what its values mean, and OME's pixel size."""
    plain = {name: value for name, value in array.attrs.items() if name not in ("_ARRAY_DIMENSIONS", "coordinates")}
    attrs: dict[str, Any] = {"zarr_attrs": plain} if plain else {}
    for image in node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]:
        for step in image["datasets"][0].get("coordinateTransformations", [])[:1]:
            size = [step["scale"][y], step["scale"][x], image["axes"][x].get("unit")]
            attrs |= {"pixel_size": size} if size != [1, 1, None] else {}
    return attrs


def _find_array(path: Location, node: Any) -> tuple[Any, list[str] | None]:
    """The full-resolution array, and the names of its axes if it has any."""
    names = None
    if isinstance(node, zarr.Group):
        attrs: Any = dict(node.attrs)
        if multiscales := attrs.get("ome", attrs).get("multiscales"):
            node = node[multiscales[0]["datasets"][0]["path"]]
            axes = multiscales[0].get("axes", "tczyx"[-node.ndim :])  # before 0.3 there were always these
            names = [axis["name"] if isinstance(axis, dict) else axis for axis in axes]
        else:
            found = {name: array for name, array in node.arrays() if array.ndim >= 2}
            if len(found) != 1:
                inside = f"; name one, as in {path}/{min(found)}" if found else ""
                raise InputError(f"cannot read {path}: the group holds {len(found)} images{inside}")
            (node,) = found.values()
    names = names or getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    return node, [str(name).lower() for name in names] if names else None


def _find_axes(path: Location, shape: tuple[int, ...], names: list[str] | None) -> tuple[int, int, int | None]:
    """Which axes are y, x and the channel."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"cannot read {path}: an array of shape {shape} is not an image")
    axes = list(range(len(shape)))
    channel = next((axis for axis, name in enumerate(names or ()) if is_channel_name(name)), None)
    if names and "y" in names and "x" in names:
        return names.index("y"), names.index("x"), channel
    if channel is None and len(shape) > 2:
        # Unnamed axes are (y, x, channel), unless only the axis before the last two can be channels.
        channel = axes[-3] if shape[-3] <= 4 < min(shape[-2:]) and shape[-1] > 16 else axes[-1]
    *_, y, x = (axis for axis in axes if axis != channel or len(shape) == 2)
    return y, x, channel if len(shape) > 2 else None
