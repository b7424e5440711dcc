"""Saving a scan in the format that its name asks for."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from scanmend.errors import InputError
from scanmend.io.formats.writing import FORMATS, check_format, warn_of_losses
from scanmend.io.formats.zarr.writer import write_levels, write_metadata
from scanmend.io.metadata.orientation import as_stored
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import is_small
from scanmend.io.storage.work_folder import WorkFolder, working_on
from scanmend.rasters import InMemory, Raster, compute_array, from_zarr, lazy, paths_read


def save_scan(
    scan: Any,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    pyramid: bool = False,
    resume: str | None = None,
) -> None:
    """Compute an array and save it as an image. The output appears only once it is whole and on the disk.

    Parameters
    ----------
    scan : array_like
        A NumPy, Dask or xarray array of shape (y, x) or (y, x, channel). The metadata in a DataArray's attributes is
        saved with it.
    path : str or path
        Its suffix chooses the format: ``.tif``, ``.png``, ``.jp2``, ``.webp``, ``.jpg`` or ``.zarr``. A Zarr store
        may also be a URL, such as ``s3://bucket/out.zarr``.
    overwrite : bool
        Whether to replace an output that exists. It keeps its permissions. A file that `scan` is read from is never
        replaced.
    pyramid : bool
        Whether to add reduced levels for viewers, to Zarr or TIFF.
    resume : str, optional
        With this key, the finished chunks of an interrupted Zarr or large output are kept, and a call with the same
        key computes only the others. It must change whenever the pixels would.

    Raises
    ------
    InputError
        If the format cannot hold the array, or the output may not be written.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> scanmend.save_scan(np.full((20, 30, 3), 4000, np.uint16), "grey.tif")
    >>> scanmend.open_scan("grey.tif").shape
    (20, 30, 3)
    """
    pixels, output = _pixels(scan), Location.of(path)
    check_format(output, pixels.dtype, pixels.shape, getattr(scan, "attrs", {}), pyramid=pyramid)
    key = f"{resume} {pixels.shape} {pixels.chunksize} {pixels.dtype} {pyramid}" if resume else None
    with working_on(output, inputs=_stores_read(pixels), overwrite=overwrite, key=key) as work:
        write_scan(scan, work, pyramid=pyramid)
        work.publish()


def write_scan(scan: Any, work: WorkFolder, *, pyramid: bool) -> None:
    """Make the output in its work folder, ready to be published."""
    pixels, attrs, output = _pixels(scan), dict(getattr(scan, "attrs", {})), work.output
    if output.suffix == ".zarr":
        levels, sizes = write_levels(pixels, work.store, pyramid=pyramid)
        work.store_sizes = sizes | write_metadata(work.store, levels, attrs)
    else:
        warn_of_losses(output, attrs, pixels.dtype)
        stored = [as_stored(level, attrs) for level in _computed(pixels, work, pyramid=pyramid)]
        FORMATS[output.suffix].write(stored, attrs, work.staged_output())


def save_together(scans: Mapping[Location, xr.DataArray], *, overwrite: bool) -> None:
    """Save arrays of one shape from one graph, so that the tasks they share run once."""
    (beside, first), *_ = scans.items()
    joined, channels = da.concatenate([scan.data for scan in scans.values()], axis=2), first.shape[2]
    with working_on(beside.with_name(f"{beside.name}.together"), overwrite=True) as work:
        (raster,) = _computed(joined.rechunk({2: -1}), work)
        for number, path in enumerate(scans):
            part = lazy(raster)[..., number * channels : (number + 1) * channels]
            save_scan(first.copy(data=part), path, overwrite=overwrite)


def _computed(pixels: da.Array, work: WorkFolder, *, pyramid: bool = False) -> Sequence[Raster]:
    """Chunks come in any order and files need one, so a large array waits in the work folder's store."""
    if is_small(pixels.shape, pixels.dtype) and not pyramid:
        return [InMemory(compute_array(pixels))]
    return write_levels(pixels, work.store, pyramid=pyramid)[0]


def _stores_read(pixels: da.Array) -> set[Location]:
    """Those that scanmend opened, and those that the user opened with Zarr or Dask."""
    found = set(paths_read(pixels))
    for layer in pixels.dask.layers.values():
        nodes = layer.values() if layer.is_materialized() and len(layer) == 1 else ()
        for array in (getattr(node, "value", node) for node in nodes):
            for _ in range(8):  # xarray wraps it several times
                array = (
                    array if isinstance(array, zarr.Array) else getattr(array, "_array", getattr(array, "array", None))
                )
            found.update(_location_of(array) if isinstance(array, zarr.Array) else ())
    return found


def _location_of(array: zarr.Array[Any]) -> list[Location]:
    store: Any = array.store
    if isinstance(store, zarr.storage.LocalStore):
        return [Location.of(store.root / array.path)]
    if isinstance(store, zarr.storage.FsspecStore):
        return [Location.of(getattr(store.fs, "sync_fs", store.fs).unstrip_protocol(f"{store.path}/{array.path}"))]
    return []


def _pixels(scan: Any) -> da.Array:
    if isinstance(scan, xr.Dataset):
        raise InputError("save_scan takes one layer, such as layers.restored, not a Dataset")
    if isinstance(scan, xr.DataArray):
        scan = scan.transpose("y", "x", ...).data if {"y", "x"} <= set(scan.dims) else scan.data
    if isinstance(scan, zarr.Array):
        scan = from_zarr(scan)
    scan = scan if isinstance(scan, da.Array) else np.asarray(scan)
    if scan.ndim not in (2, 3) or 0 in scan.shape or scan.dtype.kind not in "buif":
        raise InputError(f"cannot save an array of {scan.dtype} with shape {scan.shape} as an image")
    scan = scan[..., None] if scan.ndim == 2 else scan
    return scan if isinstance(scan, da.Array) else lazy(InMemory(scan))
