"""Reading Zarr: plain arrays, xarray's groups and OME-Zarr, in format 2 or 3."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from dask.base import tokenize

from scanmend.arrays import Pixels
from scanmend.errors import InputError
from scanmend.io.blocks import BlockRaster
from scanmend.io.chunks import as_chunk_files
from scanmend.io.picture import Picture, check_size, choose_page
from scanmend.io.places import is_url, locate
from scanmend.rasters import CHUNK, Raster
from scanmend.rect import Rect

FORMAT_VERSION = 1
CHANNEL_NAMES = {"c", "channel", "channels", "band", "bands", "rgb", "rgba", "s", "sample", "colour", "color"}


class ZarrRaster(BlockRaster):
    """One (y, x, channel) plane of a Zarr array, whose axes may come in any order."""

    def __init__(
        self, path: str, array: zarr.Array[Any], y: int, x: int, channel: int | None, plane: dict[int, int]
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
        self.token = tokenize(
            locate(path)[1], is_url(path) or Path(path).stat().st_mtime_ns, array.path, self.axes, plane
        )

    def decode(self, rect: Rect) -> Pixels:
        y, x, channel = self.axes
        index: dict[int, int | slice] = {**self.plane, y: rect.slices[0], x: rect.slices[1]}
        block = np.asarray(self.array[tuple(index.get(axis, slice(None)) for axis in range(self.array.ndim))])
        kept = [axis for axis in range(self.array.ndim) if axis not in self.plane]
        order = [kept.index(axis) for axis in (y, x, channel) if axis is not None]
        return np.ascontiguousarray(np.atleast_3d(block.transpose(order)), self.dtype)


def read_zarr(path: str, page: int | None) -> Picture:
    try:
        node = zarr.open(
            path if is_url(path) else zarr.storage.LocalStore(Path(path).absolute(), read_only=True), mode="r"
        )
    except (FileNotFoundError, zarr.errors.BaseZarrError):
        raise InputError(f"cannot read {path}: there is no finished Zarr store there") from None
    array, names = _find_array(path, node)
    y, x, channel = _find_axes(path, array.shape, names)
    others = [axis for axis in range(array.ndim) if axis not in (y, x, channel)]
    extents = [array.shape[axis] for axis in others]
    plane = np.unravel_index(choose_page(path, math.prod(extents), page), extents)
    if array.dtype.kind not in "buif":
        raise InputError(f"cannot read {path}: it holds {array.dtype}, not pixels")
    raster: Raster = ZarrRaster(path, array, y, x, channel, dict(zip(others, map(int, plane), strict=True)))
    check_size(path, raster.shape, block_bytes=math.prod(array.chunks) * array.dtype.itemsize)
    system, root = locate(path)
    direct = as_chunk_files(
        system, f"{root}/{array.path}".rstrip("/"), array, (y, x) if channel is None else (y, x, channel)
    )
    if direct is not None and direct.chunk_shape == raster.chunk_shape:
        direct.paths, direct.token, raster = raster.paths, raster.token, direct
    return Picture(raster, _own_attrs(path, node) if "scanmend" in node.attrs else _foreign_attrs(node, array, y, x))


def _own_attrs(path: str, node: Any) -> dict[str, Any]:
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


def _find_array(path: str, node: Any) -> tuple[Any, list[str] | None]:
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


def _find_axes(path: str, shape: tuple[int, ...], names: list[str] | None) -> tuple[int, int, int | None]:
    """Which axes are y, x and the channel."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"cannot read {path}: an array of shape {shape} is not an image")
    axes = list(range(len(shape)))
    channel = next((axis for axis, name in enumerate(names or ()) if name in CHANNEL_NAMES), None)
    if names and "y" in names and "x" in names:
        return names.index("y"), names.index("x"), channel
    if channel is None and len(shape) > 2:
        # Unnamed axes are (y, x, channel), unless only the axis before the last two can be channels.
        channel = axes[-3] if shape[-3] <= 4 < min(shape[-2:]) and shape[-1] > 16 else axes[-1]
    *_, y, x = (axis for axis in axes if axis != channel or len(shape) == 2)
    return y, x, channel if len(shape) > 2 else None
