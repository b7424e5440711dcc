"""Checking the arrays that a user hands over, and bringing them into one form."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import is_dask_collection

from scanmend import software
from scanmend.arrays import Pixels, is_channel_name
from scanmend.errors import InputError
from scanmend.rasters import InMemory, Joined, from_zarr, has_nan, lazy, raster_behind


class Settings(NamedTuple):
    """How one application of a pipeline reads its inputs."""

    seed: int
    colours: tuple[int, ...]  # the channels to restore; the others are kept
    alpha: int | None  # the channel that is 0 where the scan is transparent
    soft: bool  # grey mask values blend
    palette: tuple[tuple[int, ...], ...]  # the only colours that a fill may have, if any
    signature: str  # of the software that built the graph
    hide_excluded: bool = True  # excluded pixels are unknown, and not just barred from being copied


@dataclass(frozen=True, eq=False)
class Inputs:
    scan: da.Array  # (y, x, channel), channels in one chunk
    mask: da.Array  # (y, x)
    exclude: da.Array | None  # (y, x)
    settings: Settings


def checked(scan: Any, mask: Any, exclude: Any, *, seed: int, soft: bool, nan_is_damage: bool | None) -> Inputs:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
    pixels, attrs = as_picture(scan, "image"), attrs_of(scan)
    in_memory, kept = not (is_dask_collection(scan) or hasattr(scan, "nchunks")), kept_channels(attrs, pixels.shape[2])
    alpha = attrs.get("alpha_channel") if attrs.get("alpha_channel") in kept else None
    colours = tuple(c for c in range(pixels.shape[2]) if c not in kept)
    barred = None if exclude is None else as_mask(exclude, "exclusion mask", scan, pixels.shape)
    damage = as_mask(mask, "mask", scan, pixels.shape)
    if pixels.dtype.kind == "f" and (in_memory if nan_is_damage is None else nan_is_damage):
        damage = _with_nan(damage, pixels)
    return Inputs(
        pixels,
        damage,
        barred,
        Settings(int(seed), colours, alpha, soft, _palette(attrs, pixels, colours), software.signature()),
    )


def as_picture(array: Any, role: str) -> da.Array:
    """As (y, x, channel), with the channels in one chunk."""
    pixels = _array(array, role)
    if pixels.ndim not in (2, 3) or 0 in pixels.shape:
        raise InputError(f"{describe(array, role)} has shape {pixels.shape}; (y, x) or (y, x, channel) is needed")
    return _chunked(pixels[..., None] if pixels.ndim == 2 else pixels)


def attrs_of(array: Any) -> dict[Any, Any]:
    return array.attrs if isinstance(array, xr.DataArray) else {}


def kept_channels(attrs: dict[Any, Any], channels: int) -> list[int]:
    """Slicing keeps attributes, so they may speak of channels that are gone."""
    return [c for c in attrs.get("kept_channels", ()) if 0 < c < channels]


def _with_nan(mask: da.Array, scan: da.Array) -> da.Array:
    first, second = raster_behind(mask), raster_behind(scan)
    if first is not None and second is not None:
        return lazy(Joined(first, second, _mark_nan))
    marked: da.Array = da.blockwise(_mark_nan, "yx", mask, "yx", scan, "yxc", concatenate=True, dtype=mask.dtype)
    return marked


def _mark_nan(mask: Pixels, pixels: Pixels) -> Pixels:
    return np.where(has_nan(pixels), mask.dtype.type(np.iinfo(mask.dtype).max if mask.dtype.kind in "iu" else 1), mask)


def _palette(attrs: dict[Any, Any], pixels: da.Array, colours: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """The colours of a palette picture's opaque entries."""
    entries = attrs.get("palette", ()) if pixels.dtype.kind == "u" else ()
    return tuple(tuple(entry[:3]) for entry in entries if len(colours) == 3 and list(entry[3:]) in ([], [255]))


def in_order(array: Any) -> Any:
    """A DataArray that names its y and x with those first; anything else as it is."""
    if isinstance(array, xr.DataArray) and {"y", "x"} <= set(array.dims):
        return array.transpose("y", "x", ...) if array.dims[:2] != ("y", "x") else array
    return array


def describe(array: Any, role: str) -> str:
    """The role of an array, with its file if it came from one."""
    source = array.encoding.get("source") if isinstance(array, xr.DataArray) else None
    return f"the {role} {source}" if source else f"the {role}"


def _array(array: Any, role: str) -> Any:
    data = in_order(array).data if isinstance(array, xr.DataArray) else array
    if not isinstance(data, da.Array):
        try:
            data = from_zarr(data) if hasattr(data, "nchunks") else np.asarray(data)
        except ValueError as error:
            raise InputError(f"the {role} is not an array: {error}") from None
    if data.dtype.kind not in "buif":
        hint = "; open a file with open_scan or open_mask" if data.ndim == 0 else ""
        raise InputError(f"{describe(array, role)} must be an array of real numbers, not of {data.dtype}{hint}")
    return data


def as_mask(mask: Any, role: str, scan: Any, shape: tuple[int, ...]) -> da.Array:
    flags = _array(aligned(mask, scan), role)
    if flags.ndim == 3:
        _check_one_mask(mask, flags, role)
        flags = flags.max(axis=2) if flags.dtype.kind in "bu" else abs(flags).max(axis=2)
    if flags.ndim != 2:
        raise InputError(f"{describe(mask, role)} has shape {flags.shape}; (y, x) is needed")
    if flags.shape != shape[:2]:
        raise InputError(
            f"{describe(mask, role)} is {flags.shape[1]}x{flags.shape[0]} pixels (width x height), "
            f"but {describe(scan, 'image')} is {shape[1]}x{shape[0]}"
        )
    return _chunked(flags)


def aligned(mask: Any, scan: Any) -> Any:
    """A DataArray with the scan's rows and columns first, matched by their names and their labels."""
    if not isinstance(mask, xr.DataArray) or not isinstance(scan, xr.DataArray):
        return mask
    dims = in_order(scan).dims[:2]
    if not set(dims) <= set(mask.dims):
        if set(scan.dims[2:]) & set(mask.dims[:2]) and not {"y", "x"} <= set(scan.dims):
            raise InputError(f"the mask has the dimensions {mask.dims}, but the image's rows and columns are {dims}")
        return mask
    for dim in dims:
        own, wanted = mask.indexes.get(dim), scan.indexes.get(dim)
        if own is not None and wanted is not None and len(own) == len(wanted) and own.is_unique:
            positions = own.get_indexer(wanted)
            mask = mask.isel({dim: positions}) if positions.min() >= 0 and not own.equals(wanted) else mask
    return mask.transpose(*dims, ...)


def _check_one_mask(mask: Any, flags: Any, role: str) -> None:
    """A mask's colours are merged, but the masks of several frames must not be."""
    others = [dim for dim in mask.dims if dim not in ("y", "x")][-1:] if isinstance(mask, xr.DataArray) else []
    frames = flags.shape[2] > 4 or any(not is_channel_name(dim) for dim in others if not str(dim).startswith("dim_"))
    if frames and bool(((flags != 0) != (flags[..., :1] != 0)).any()):
        raise InputError(
            f"{describe(mask, role)} holds {flags.shape[2]} different masks; restore each frame with its own"
        )


def _chunked(array: Any) -> da.Array:
    if not isinstance(array, da.Array):
        return lazy(InMemory(array))
    wanted = (*(tuple(size for size in sizes if size) for sizes in array.chunks[:2]), *((n,) for n in array.shape[2:]))
    return array if wanted == array.chunks else array.rechunk(wanted)
