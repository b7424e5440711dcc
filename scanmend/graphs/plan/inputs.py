"""This module checks the arrays that a user hands over, and brings them into one form."""

import functools
import numbers
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import is_dask_collection

from scanmend.arrays import Pixels, is_channel_name
from scanmend.engine import software
from scanmend.engine.elementwise import elementwise
from scanmend.engine.rasters import InMemory, from_zarr, has_nan, lazy
from scanmend.engine.stacks import axes_of
from scanmend.errors import InputError
from scanmend.graphs.plan import hidden


class Settings(NamedTuple):
    """The settings say how one application of a pipeline reads its inputs."""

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


def checked(
    scan: Any, mask: Any, exclude: Any, *, seed: int, soft: bool, nan_is_damage: bool | None, hashed: bool = True
) -> Inputs:
    """Check a scan and its masks. A graph that is computed at once and alone does not need its arrays `hashed`."""
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
    pixels = as_picture(scan, "image", hashed=hashed)
    attrs = attrs_of(scan)
    kept = kept_channels(attrs, pixels.shape[2])
    alpha = attrs.get("alpha_channel") if attrs.get("alpha_channel") in kept else None
    colours = tuple(c for c in range(pixels.shape[2]) if c not in kept)
    if attrs.get("bayer_mosaic"):
        raise InputError(
            f"{describe(scan, 'image')} is a Bayer mosaic (CFA), whose neighbouring pixels are of different colours; "
            "demosaic it to RGB first"
        )
    barred = _excluded(scan, pixels, exclude, colours)
    damage = as_mask(mask, "mask", scan, pixels.shape, hashed=hashed)
    if pixels.dtype.kind == "f" and (not is_lazy(scan) if nan_is_damage is None else nan_is_damage):
        damage = elementwise(_mark_nan, damage, pixels)
    settings = Settings(int(seed), colours, alpha, soft, _palette(attrs, pixels, colours), software.signature())
    return Inputs(pixels, damage, barred, settings)


def is_lazy(array: Any) -> bool:
    """Tell whether an array is backed by Dask or is a Zarr array."""
    return is_dask_collection(array) or hasattr(array, "nchunks")


def full_opacity(dtype: np.dtype[Any]) -> Any:
    """Return the value that marks a pixel fully in a mask of this dtype."""
    return dtype.type(np.iinfo(dtype).max if dtype.kind in "iu" else 1)


def _excluded(scan: Any, pixels: da.Array, exclude: Any, colours: tuple[int, ...]) -> da.Array | None:
    """Join the exclusion mask, the hidden pixels of a masked array, and the pixels with a no-data value."""
    masked = np.any(hidden.hidden_of(scan).reshape(pixels.shape), axis=2) if hidden.is_masked(scan) else None
    masks = [as_mask(each, "exclusion mask", scan, pixels.shape) for each in (exclude, masked) if each is not None]
    if (no_data := hidden.without_data(pixels, attrs_of(scan), colours)) is not None:
        masks.append(no_data)
    if len(masks) > 1:
        return functools.reduce(operator.or_, (mask != 0 for mask in masks))  # type: ignore[no-any-return]
    return masks[0] if masks else None


def as_picture(array: Any, role: str, *, hashed: bool = True) -> da.Array:
    """Make a (y, x, channel) Dask array of a picture, with the channels in one chunk."""
    if (axes := axes_of(array)) and (frames := [dim for dim in axes.frames if array.sizes[dim] > 1]):
        raise InputError(f"{describe(array, role)} is a stack along {frames[0]!r}; give one frame at a time here")
    pixels = _array(array.squeeze(axes.frames) if axes else array, role)
    if pixels.ndim not in (2, 3) or 0 in pixels.shape:
        hint = ", or for a stack a DataArray with named dimensions" * (pixels.ndim > 3)
        raise InputError(f"{describe(array, role)} has shape {pixels.shape}; (y, x) or (y, x, channel) is needed{hint}")
    return _chunked(pixels[..., None] if pixels.ndim == 2 else pixels, hashed)


def attrs_of(array: Any) -> dict[Any, Any]:
    if _has_palette(array):
        attrs = {"model": "rgb", "palette": np.reshape(array.getpalette(), (-1, 3)).tolist()}
        return attrs | ({"alpha_channel": 3, "kept_channels": [3]} if array.has_transparency_data else {})
    return array.attrs if isinstance(array, xr.DataArray) else {}


def _has_palette(array: Any) -> bool:
    """Tell whether an array is a Pillow image whose samples are indices."""
    return getattr(array, "mode", None) in ("P", "PA") and hasattr(array, "getpalette")


def kept_channels(attrs: dict[Any, Any], channels: int) -> list[int]:
    """List the channels that are not filled. Slicing keeps attributes, so they may name channels that are gone."""
    return [c for c in attrs.get("kept_channels", ()) if 0 < c < channels]


def _mark_nan(mask: Pixels, pixels: Pixels) -> Pixels:
    return np.where(has_nan(pixels), full_opacity(mask.dtype), mask)


def _palette(attrs: dict[Any, Any], pixels: da.Array, colours: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Return the colours of a palette picture's opaque entries."""
    entries = attrs.get("palette", ()) if pixels.dtype.kind == "u" else ()
    return tuple(tuple(entry[:3]) for entry in entries if len(colours) == 3 and list(entry[3:]) in ([], [255]))


def in_order(array: Any) -> Any:
    """Put a DataArray's rows and columns first. Anything else is returned as it is."""
    axes = axes_of(array)
    return array.transpose(axes.y, axes.x, ...) if axes and array.dims[:2] != axes[:2] else array


def describe(array: Any, role: str) -> str:
    """Name an array for a message, by its role and by its file if it came from one."""
    source = array.encoding.get("source") if isinstance(array, xr.DataArray) else None
    return f"the {role} {source}" if source else f"the {role}"


def _array(array: Any, role: str) -> Any:
    data = in_order(array).data if isinstance(array, xr.DataArray) else array
    if _has_palette(data):
        data = data.convert("RGBA" if data.has_transparency_data else "RGB")
    if isinstance(data, da.Array) and hidden.is_masked(data):
        data = da.ma.getdata(data)
    if not isinstance(data, da.Array):
        try:
            data = from_zarr(data) if hasattr(data, "nchunks") else np.asarray(data)
        except ValueError as error:
            raise InputError(f"the {role} is not an array: {error}") from None
    if data.dtype.kind not in "buif":
        hint = "; open a file with open_scan or open_mask" if data.ndim == 0 else ""
        raise InputError(f"{describe(array, role)} must be an array of real numbers, not of {data.dtype}{hint}")
    return data


def as_mask(mask: Any, role: str, scan: Any, shape: tuple[int, ...], *, hashed: bool = True) -> da.Array:
    if _has_palette(mask) and mask.has_transparency_data:
        mask = mask.convert("RGBA").getchannel("A")
    elif hidden.is_masked(mask):
        mask = (da.ma if isinstance(mask, da.Array) else np.ma).filled(mask, 0)
    flags = _array(aligned(mask, scan), role)
    if flags.ndim == 3:
        _check_one_mask(mask, flags, role)
        flags = flags.max(axis=2) if flags.dtype.kind in "bu" else abs(flags).max(axis=2)
    if flags.ndim != 2:
        raise InputError(f"{describe(mask, role)} has shape {flags.shape}; (y, x) is needed")
    if flags.shape != shape[:2]:
        raise InputError(
            f"{describe(mask, role)} is {flags.shape[1]}x{flags.shape[0]} pixels (width x height), "
            f"but {describe(scan, 'image')} is {shape[1]}x{shape[0]}; save the mask at that size"
        )
    return _chunked(flags, hashed)


def aligned(mask: Any, scan: Any, *, by_label: bool = True) -> Any:
    """Put the scan's rows and columns first in a DataArray, matching them by their names and their labels."""
    if not isinstance(mask, xr.DataArray) or not isinstance(scan, xr.DataArray):
        return mask
    dims = in_order(scan).dims[:2]
    if not set(dims) <= set(mask.dims):
        if set(in_order(scan).dims[2:]) & set(mask.dims[:2]) and not {"y", "x"} <= set(scan.dims):
            raise InputError(f"the mask has the dimensions {mask.dims}, but the image's rows and columns are {dims}")
        return mask
    return by_labels(mask, scan, dims if by_label else ()).transpose(*dims, ...)


def by_labels(mask: xr.DataArray, scan: xr.DataArray, dims: Sequence[Any]) -> xr.DataArray:
    """Put a mask in the scan's order along each of these dimensions, where both have the same labels."""
    for dim in dims:
        own = mask.indexes.get(dim)
        wanted = scan.indexes.get(dim)
        if own is not None and wanted is not None and len(own) == len(wanted) and own.is_unique:
            positions = own.get_indexer(wanted)
            if positions.min() < 0 and np.any((positions >= 0) & (positions != np.arange(len(own)))):
                raise InputError(f"the mask's {dim} labels are shifted against the image's; align them, or drop them")
            mask = mask.isel({dim: positions}) if positions.min() >= 0 and not own.equals(wanted) else mask
    return mask


def _check_one_mask(mask: Any, flags: Any, role: str) -> None:
    """Refuse a third axis that holds the masks of several frames. The colours of one mask are merged."""
    others = [dim for dim in mask.dims if dim not in ("y", "x")][-1:] if isinstance(mask, xr.DataArray) else []
    frames = flags.shape[2] > 4 or any(not is_channel_name(dim) for dim in others if not str(dim).startswith("dim_"))
    frames = frames or others in (["band"], ["bands"])  # a scientific image's bands are damaged one by one
    if frames and bool(((flags != 0) != (flags[..., :1] != 0)).any()):
        raise InputError(
            f"{describe(mask, role)} holds {flags.shape[2]} different masks; restore each frame with its own"
        )


def _chunked(array: Any, hashed: bool) -> da.Array:
    if not isinstance(array, da.Array):
        return lazy(InMemory(array, hashed=hashed))
    wanted = (*(tuple(size for size in sizes if size) for sizes in array.chunks[:2]), *((n,) for n in array.shape[2:]))
    return array if wanted == array.chunks else array.rechunk(wanted)
