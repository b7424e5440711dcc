"""Saving a scan in the format that its name asks for."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
import xarray as xr

from scanmend.errors import InputError
from scanmend.io.draft import drafting
from scanmend.io.places import is_url, suffix_of
from scanmend.io.spool import is_small
from scanmend.io.staging import check_output, staged
from scanmend.io.tiff_writer import write_tiff
from scanmend.io.zarr_writer import describe, write_levels
from scanmend.rasters import InMemory, Raster, lazy, paths_read
from scanmend.rect import Rect

SUFFIXES = (".zarr", ".tif", ".tiff", ".png")


def save_scan(
    scan: Any,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    pyramid: bool = False,
    resume: str | None = None,
) -> None:
    """Compute a (y, x) or (y, x, channel) array and save it. The output appears only once it is whole.

    `pyramid` adds reduced levels to Zarr and TIFF. With `resume`, an interrupted Zarr output is kept, and a call with
    the same string computes only what is missing; the string must change whenever the pixels would.
    """
    pixels, attrs, output = _pixels(scan), dict(getattr(scan, "attrs", {})), os.fspath(path)
    check_format(output, pixels.dtype, pixels.shape, attrs, pyramid=pyramid)
    check_output(output, paths_read(pixels), overwrite=overwrite)
    if suffix_of(output) == ".zarr":
        key = resume and f"{resume} {pixels.shape} {pixels.chunksize} {pixels.dtype} {pyramid}"
        with drafting(output, key) as draft:
            describe(draft, write_levels(pixels, draft, pyramid=pyramid), attrs)
        return
    with _computed(pixels, Path(output), pyramid=pyramid) as levels, staged(Path(output)) as file:
        if suffix_of(output) == ".png":
            file.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(levels[0].read(Rect.of(pixels.shape)))))
        else:
            write_tiff(levels, attrs, file)


def save_together(scans: Mapping[Path, xr.DataArray], *, overwrite: bool) -> None:
    """Save arrays of one shape from one graph, so that the tasks they share run once."""
    (beside, first), *_ = scans.items()
    joined, channels = da.concatenate([scan.data for scan in scans.values()], axis=2), first.shape[2]
    with _computed(joined.rechunk({2: -1}), beside) as (raster,):
        for number, path in enumerate(scans):
            part = lazy(raster)[..., number * channels : (number + 1) * channels]
            save_scan(first.copy(data=part), path, overwrite=overwrite)


def lossless_suffix(path: str | os.PathLike[str]) -> str:
    """That of the path if its format is lossless, and otherwise TIFF's."""
    return Path(path).suffix if suffix_of(path) in SUFFIXES else ".tif"


def check_format(
    path: str, dtype: np.dtype[Any], shape: tuple[int, ...], attrs: dict[str, Any], *, pyramid: bool
) -> None:
    suffix = suffix_of(path)
    if suffix not in SUFFIXES:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(SUFFIXES)}")
    if is_url(path) and suffix != ".zarr":
        raise InputError(f"cannot write {path}: only Zarr can be written to a URL")
    if pyramid and suffix not in (".zarr", ".tif", ".tiff"):
        raise InputError(f"cannot write {path}: only Zarr and TIFF can hold a pyramid")
    if suffix == ".png" and (dtype not in (np.uint8, np.uint16) or shape[2] > 4):
        raise InputError(f"cannot write {path}: PNG cannot hold {shape[2]} channels of {dtype}; use .tif or .zarr")


@contextlib.contextmanager
def _computed(pixels: da.Array, beside: Path, *, pyramid: bool = False) -> Iterator[Sequence[Raster]]:
    """Chunks come in any order and files need one, so a large array waits in a store beside the output."""
    if is_small(pixels.shape, pixels.dtype) and not pyramid:
        yield [InMemory(np.asarray(pixels))]
    else:
        with drafting(f"{beside}.spool", None, publish=False) as draft:
            yield write_levels(pixels, draft, pyramid=pyramid)


def _pixels(scan: Any) -> da.Array:
    if isinstance(scan, xr.Dataset):
        raise InputError("save_scan takes one layer, such as layers.restored, not a Dataset")
    if isinstance(scan, xr.DataArray):
        scan = scan.transpose("y", "x", ...).data if {"y", "x"} <= set(scan.dims) else scan.data
    scan = scan if isinstance(scan, da.Array) else np.asarray(scan)
    if scan.ndim not in (2, 3) or 0 in scan.shape or scan.dtype.kind not in "buif":
        raise InputError(f"cannot save an array of {scan.dtype} with shape {scan.shape} as an image")
    scan = scan[..., None] if scan.ndim == 2 else scan
    return scan if isinstance(scan, da.Array) else lazy(InMemory(scan))
