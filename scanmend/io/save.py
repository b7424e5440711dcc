"""Saving a scan in the format that its name asks for."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.errors import InputError
from scanmend.io.draft import drafting
from scanmend.io.orientation import as_stored
from scanmend.io.outputs import FORMATS, check_format, warn_of_losses
from scanmend.io.places import suffix_of
from scanmend.io.spool import is_small
from scanmend.io.staging import check_output, staged
from scanmend.io.zarr_writer import describe, write_levels
from scanmend.rasters import InMemory, Raster, lazy, paths_read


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
    warn_of_losses(output, attrs, pixels.dtype)
    with _computed(pixels, Path(output), pyramid=pyramid) as levels, staged(Path(output)) as file:
        FORMATS[suffix_of(output)].write([as_stored(level, attrs) for level in levels], attrs, file)


def save_together(scans: Mapping[Path, xr.DataArray], *, overwrite: bool) -> None:
    """Save arrays of one shape from one graph, so that the tasks they share run once."""
    (beside, first), *_ = scans.items()
    joined, channels = da.concatenate([scan.data for scan in scans.values()], axis=2), first.shape[2]
    with _computed(joined.rechunk({2: -1}), beside) as (raster,):
        for number, path in enumerate(scans):
            part = lazy(raster)[..., number * channels : (number + 1) * channels]
            save_scan(first.copy(data=part), path, overwrite=overwrite)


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
