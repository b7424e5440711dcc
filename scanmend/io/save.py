"""Saving a scan in the format that its name asks for."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
import tifffile
import xarray as xr

from scanmend.errors import InputError
from scanmend.io.scan import open_scan
from scanmend.io.staging import check_output, staged
from scanmend.io.zarr_writer import write_zarr
from scanmend.rasters import InMemory, lazy, paths_read

SUFFIXES = (".zarr", ".tif", ".tiff", ".png")


def save_scan(scan: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Compute a (y, x) or (y, x, channel) array and save it. The output appears only once it is whole."""
    pixels, attrs, output = _pixels(scan), dict(getattr(scan, "attrs", {})), Path(path)
    check_format(output, pixels.dtype, pixels.shape[2])
    check_output(output, paths_read(pixels), overwrite=overwrite)
    with staged(output) as draft:
        if output.suffix.lower() == ".zarr":
            write_zarr(pixels, attrs, draft)
        elif output.suffix.lower() == ".png":
            draft.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels.compute())))
        else:
            data = pixels.compute()
            colour = "rgb" if data.shape[2] in (3, 4) else "minisblack"
            tifffile.imwrite(
                draft,
                data if data.shape[2] > 1 else data[..., 0],
                photometric=colour,
                planarconfig="contig",
                compression="zlib",
            )


def save_together(scans: Mapping[Path, xr.DataArray], *, overwrite: bool) -> None:
    """Save arrays of one shape from one graph, so that the tasks they share run once."""
    first = next(iter(scans.values()))
    joined, channels = da.concatenate([scan.data for scan in scans.values()], axis=2), first.shape[2]
    with tempfile.TemporaryDirectory(prefix="scanmend-") as folder:
        save_scan(joined.rechunk({2: -1}), Path(folder, "joined.zarr"))
        stored = open_scan(Path(folder, "joined.zarr")).data
        for number, path in enumerate(scans):
            save_scan(
                first.copy(data=stored[..., number * channels : (number + 1) * channels]), path, overwrite=overwrite
            )


def lossless_suffix(path: str | os.PathLike[str]) -> str:
    """That of the path if its format is lossless, and otherwise TIFF's."""
    suffix = Path(path).suffix
    return suffix if suffix.lower() in SUFFIXES else ".tif"


def check_format(path: Path, dtype: np.dtype[Any], channels: int) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(SUFFIXES)}")
    if path.suffix.lower() == ".png" and (dtype not in (np.uint8, np.uint16) or channels > 4):
        raise InputError(f"cannot write {path}: PNG cannot hold {channels} channels of {dtype}; use .tif or .zarr")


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
