"""This module reads and writes xarray's coordinates, the small arrays beside an image that label its axes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from scanmend.errors import first_line, warn
from scanmend.io.formats.zarr.attributes import check_depth
from scanmend.io.formats.zarr.store import StoredImage, names_of
from scanmend.io.storage.lazy_zarr import zarr
from scanmend.io.storage.location import Location

LARGEST = 2**27  # bytes of one coordinate


def read_coordinates(path: Location, found: StoredImage, dims: Mapping[str, str]) -> dict[str, xr.Variable]:
    """Read an image's coordinates. `dims` maps each of the store's dimensions to scanmend's name for it."""
    coords: dict[str, xr.Variable] = {}
    listed = [*dims, *str(found.array.attrs.get("coordinates", "")).split()] if found.siblings is not None else []
    for name in dict.fromkeys(listed):
        if not isinstance(array := found.siblings.get(name), zarr.Array):
            continue
        own = names_of(array) or []
        if array.ndim > 1 or len(own) != array.ndim or not set(own) <= dims.keys():
            warn(f"{path}: its coordinate {name} does not lie along one axis, and is not kept")
        elif max(math.prod(array.shape), math.prod(array.chunks)) * array.dtype.itemsize > LARGEST:
            warn(f"{path}: its coordinate {name} is over the limit of {LARGEST:,} bytes, and is not kept")
        elif array.shape == tuple(found.array.shape[list(dims).index(dim)] for dim in own):
            check_depth(array.attrs)
            attrs = {key: value for key, value in array.attrs.items() if key not in ("_ARRAY_DIMENSIONS", "_FillValue")}
            values = np.asarray(array[...])
            values = values.astype(object) if values.dtype.kind == "T" else values
            variable = xr.Variable([dims[dim] for dim in own], values, attrs)
            coords[dims[name] if name.lower() == dims.get(name) else name] = _decoded(variable)
    return coords


def _decoded(variable: xr.Variable) -> xr.Variable:
    try:
        return xr.decode_cf(xr.Dataset({"coordinate": variable}))["coordinate"].variable.load()
    except (
        ValueError,
        TypeError,
        OverflowError,
    ):  # such as a calendar that needs cftime; it is written back as it was read
        return variable


def coordinate_files(output: Location, coords: Mapping[str, xr.Variable]) -> dict[str, bytes]:
    """Encode coordinates as Zarr arrays, and return the files by their names relative to the group."""
    files: dict[str, bytes] = {}
    for name, variable in coords.items():
        stored: dict[str, Any] = {}
        plain = xr.Variable(variable.dims, variable.values, variable.attrs)
        plain = plain.astype(object) if plain.dtype.kind == "U" else plain
        plain.encoding = {key: value for key, value in variable.encoding.items() if key in ("units", "calendar")}
        try:
            xr.Dataset({name: plain}).to_zarr(zarr.storage.MemoryStore(stored), zarr_format=3, consolidated=False)
        except (TypeError, ValueError) as error:
            warn(f"{output}: the coordinate {name} is not kept: {first_line(error)}")
        else:
            files |= {key: value.to_bytes() for key, value in sorted(stored.items()) if key != "zarr.json"}
    return files


def channel_names(coords: Mapping[str, xr.Variable], dim: str = "channel") -> list[str]:
    labels = (each.values.tolist() for each in coords.values() if each.dims == (dim,))
    return next((names for names in labels if all(isinstance(name, str) for name in names)), [])
