"""A stack holds the frames of a file or an array, each with its own metadata. A single picture is a stack of one."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.engine.elementwise import elementwise
from scanmend.engine.rasters import InMemory, from_zarr, lazy
from scanmend.engine.sources import is_joint, is_stored, source_of
from scanmend.engine.stacks import axes_of, frames_of, spread, stacked
from scanmend.errors import InputError, warn
from scanmend.io.formats.tiff import tags
from scanmend.io.formats.tiff.axes import UNITS, ome_description, ome_letters
from scanmend.io.formats.zarr.coordinates import channel_names
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import Attrs, bits_of, blob, blob_attrs, model_of
from scanmend.io.storage.lazy_zarr import zarr

PLANE = ("y", "x", "channel")
OME_DTYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")


@dataclass(frozen=True, eq=False)
class Stack:
    frames: list[xr.DataArray]  # lazy, and (y, x, channel); the pages of a TIFF may differ in size and kind
    sizes: dict[str, int] = field(default_factory=dict)  # of the axes along which they lie, the last changing fastest
    attrs: Attrs = field(default_factory=dict)  # of the whole
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)  # along those axes

    @classmethod
    def of(cls, scan: Any) -> "Stack":
        """Make a stack from any array that a user may pass to `save_scan`."""
        if isinstance(scan, xr.Dataset):
            raise InputError("save_scan takes one layer, such as layers.restored, not a Dataset")
        if (axes := axes_of(scan)) is None:
            return cls([xr.DataArray(_pixels(scan), dims=PLANE, attrs=dict(getattr(scan, "attrs", {})))])
        names = dict(zip(axes.plane, PLANE, strict=False))
        coords = {}
        for name, each in scan.coords.items():
            if each.ndim > 1:
                warn(f"the coordinate {name} does not lie along one axis, and is not saved")
            else:
                dims = [names.get(dim, str(dim)) for dim in each.dims]
                coords[str(name)] = xr.Variable(dims, each.values, each.attrs, each.encoding)
        along = {name: each for name, each in coords.items() if not set(each.dims) <= set(PLANE)}
        within = {name: each for name, each in coords.items() if name not in along}
        attrs = {name: value for name, value in scan.attrs.items() if name != "frame_axes"}
        frames = [
            xr.DataArray(_pixels(frame.transpose(*axes.plane).data), within, PLANE, attrs=attrs)
            for frame in frames_of(scan, axes.frames)
        ]
        steps = {dim: step for dim, step in scan.attrs.get("frame_axes", {}).items() if dim in axes.frames}
        return cls(frames, {str(d): scan.sizes[d] for d in axes.frames}, {"frame_axes": steps} if steps else {}, along)

    def with_frames(self, frames: list[xr.DataArray]) -> "Stack":
        return dataclasses.replace(self, frames=frames)

    def all_coords(self) -> dict[str, xr.Variable]:
        return {str(name): each.variable for name, each in self.frames[0].coords.items()} | dict(self.coords)

    def odd_page(self) -> str | None:
        """Describe the first page that differs from page 1 in size or kind, or return None if all are alike."""
        kinds = [
            f"{frame.shape[1]}x{frame.shape[0]} {model_of(frame.attrs, frame.shape[2])} with {frame.shape[2]} x "
            f"{bits_of(frame.attrs, frame.dtype)} bits of {frame.dtype}"
            for frame in self.frames
        ]
        return next(
            (f"page {n} is {kind}, but page 1 is {kinds[0]}" for n, kind in enumerate(kinds, 1) if kind != kinds[0]),
            None,
        )

    def as_one_array(self, name: object) -> "Stack":
        """Return the stack with one set of attributes, and with channels that a TIFF held as pages put together."""
        if len(self.frames) == 1:
            return dataclasses.replace(self, attrs=self.frames[0].attrs | self.attrs)
        every = [_without_tag(frame.attrs, tags.PAGE_NUMBER) for frame in self.frames]
        differing = {key for attrs in every for key in {*attrs, *every[0]} if attrs.get(key) != every[0].get(key)}
        attrs = {key: value for key, value in every[0].items() if key not in differing & {"palette", "colormap"}}
        if any(each.get(key) not in (None, every[0].get(key)) for each in every for key in differing):
            warn(f"{name}: the pages differ in their {', '.join(sorted(differing))}, and only the first's are kept")
        if "description" in self.attrs:
            warn(f"{name}: of the OME or ImageJ description, only axes, steps and channel names are kept")
        attrs |= {key: value for key, value in self.attrs.items() if key != "description"}
        if "c" not in self.sizes:
            return dataclasses.replace(self, attrs=attrs)
        dim = "channel" if self.frames[0].shape[2] == 1 else "plane"
        frames = self.frames
        sizes = {dim if key == "c" else key: size for key, size in self.sizes.items() if key != "c" or dim == "plane"}
        coords = {(dim if key == "c" else key): _renamed(each, dim) for key, each in self.coords.items()}
        if dim == "channel":
            groups: list[list[da.Array]] = [[] for _ in range(len(frames) // self.sizes["c"])]
            for frame, number in zip(frames, spread(sizes, self.sizes), strict=True):
                groups[number].append(frame.data)
            frames = [xr.DataArray(da.concatenate(group, axis=2).rechunk({2: -1}), dims=PLANE) for group in groups]
        return Stack(frames, sizes, attrs, coords)

    def as_data_array(self) -> xr.DataArray:
        """Join the frames into one DataArray. The stack must come from `as_one_array`."""
        data = stacked([f.data for f in self.frames], list(self.sizes.values())) if self.sizes else self.frames[0].data
        return xr.DataArray(data, self.all_coords(), (*self.sizes, *PLANE), "scan", self.attrs)

    def as_pages(self) -> tuple[list[xr.DataArray], Attrs]:
        """Return the pages to write to a TIFF, and the attributes that they cannot carry.

        The first page gets the OME or ImageJ description of the whole stack.
        """
        first = self.frames[0]
        coords = self.all_coords()
        frames = self.frames
        rest = dict(self.attrs)
        text = rest.pop("description", None)
        channels = first.shape[2]
        sizes = self.sizes
        names = channel_names(coords, "c" if "c" in sizes else "channel")
        if text is None and len(frames) > 1 and self._fits_ome():
            colours = [name[:1].upper() for name in names] in ([], list("RGB"), list("RGBA")) or "model" in first.attrs
            if channels > 1 and "c" not in sizes and (model_of(first.attrs, channels) == "grey" or not colours):
                attrs = {key: value for key, value in first.attrs.items() if key not in ("model", "extra_samples")}
                planes = (frame.data[..., c : c + 1] for frame in frames for c in range(channels))
                frames = [xr.DataArray(each, dims=PLANE, attrs=attrs) for each in planes]
                sizes = sizes | {"c": channels}
            kept = names if "c" in sizes or channels == 1 else []
            text = ome_description(sizes, frames[0].shape, first.dtype, first.attrs | rest, kept)
        if text is not None:
            rest = {}
            coords = {key: each for key, each in coords.items() if not names or each.values.tolist() != names}
            described = "pixel_size" if first.attrs.get("pixel_size", [None])[-1] in UNITS.values() else ""
            frames = [f.drop_attrs(deep=False).assign_attrs(_without(f.attrs, described)) for f in frames]
            entry: exif.Directory = {tags.DESCRIPTION: exif.Entry(2, text.encode() + b"\0")}
            frames[0].attrs |= blob_attrs(exif=exif.build(exif.parse(blob(frames[0].attrs, "exif")) | entry))
        return frames, rest | ({"has_coordinates": True} if coords else {})

    def _fits_ome(self) -> bool:
        attrs = self.frames[0].attrs
        channels = self.frames[0].shape[2]
        dtype = self.frames[0].dtype
        model = model_of(attrs, channels)
        plain = model == "rgb" or (model == "grey" and "kept_channels" not in attrs)
        plain &= dtype.name in OME_DTYPES and not attrs.keys() & {"bits", "palette"}
        return plain and bool(ome_letters(self.sizes)) and not self.odd_page()


def _without(attrs: Attrs, name: str) -> Attrs:
    return {key: value for key, value in attrs.items() if key != name}


def _without_tag(attrs: Attrs, code: int) -> Attrs:
    directory = exif.parse(blob(attrs, "exif"))
    return (
        attrs if directory.pop(code, None) is None else _without(attrs, "exif") | blob_attrs(exif=exif.build(directory))
    )


def _renamed(variable: xr.Variable, dim: str) -> xr.Variable:
    return xr.Variable(dim, variable.values, variable.attrs) if variable.dims == ("c",) else variable


def _pixels(scan: Any) -> da.Array:
    if isinstance(scan, zarr.Array):
        scan = from_zarr(scan)
    if getattr(scan, "mode", None) in ("P", "PA"):  # a Pillow image of indices
        scan = scan.convert("RGBA" if scan.has_transparency_data else "RGB")
    scan = scan if isinstance(scan, da.Array) else np.asarray(scan)
    if scan.ndim not in (2, 3) or 0 in scan.shape or scan.dtype.kind not in "buif":
        hint = "; save a stack as a DataArray with named dimensions" * (scan.ndim > 3)
        raise InputError(f"cannot save an array of {scan.dtype} with shape {scan.shape} as an image{hint}")
    if not isinstance(scan, da.Array):
        return lazy(InMemory(np.atleast_3d(scan)))
    if scan.ndim == 3:
        return scan
    source = source_of(scan)
    return elementwise(np.atleast_3d, scan) if is_stored(source.arrays) or is_joint(source) else scan[..., None]
