"""This module saves a scan in the format that its name asks for."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import xarray as xr

from scanmend.engine.internals import wrapped_arrays
from scanmend.engine.rasters import InMemory, Raster, lazy, paths_read
from scanmend.engine.sources import compute_array
from scanmend.engine.streaming import Stream
from scanmend.errors import InputError, warn
from scanmend.io.formats.tiff.writer import write_pages
from scanmend.io.formats.writing import FORMATS, TIFF, check_format, losses
from scanmend.io.formats.zarr.metadata import chunk_keys, write_metadata
from scanmend.io.formats.zarr.writer import write_levels
from scanmend.io.metadata.orientation import as_stored
from scanmend.io.stack import Stack
from scanmend.io.storage.lazy_zarr import zarr
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import is_small
from scanmend.io.storage.work_folder import WorkFolder, working_on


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
        saved with it. A DataArray with dimensions such as time, z or page is a stack, which TIFF and Zarr can hold.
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
    save_stack(Stack.of(scan), Location.of(path), overwrite=overwrite, pyramid=pyramid, resume=resume)


def save_stack(
    stack: Stack, output: Location, *, overwrite: bool = False, pyramid: bool = False, resume: str | None = None
) -> None:
    """Check, write and publish a stack, as `save_scan` describes."""
    check_stack(output, stack, pyramid=pyramid)
    pixels = stack.frames[0].data
    read = _stores_read([frame.data for frame in stack.frames])
    key = f"{resume} {pixels.shape} {pixels.chunksize} {pixels.dtype} {pyramid} {stack.sizes}" if resume else None
    with working_on(output, inputs=read, overwrite=overwrite, key=key) as work:
        write_stack(stack, work, pyramid=pyramid)
        work.publish()


def check_stack(output: Location, stack: Stack, *, pyramid: bool) -> None:
    """Refuse a format that would lose depth, channels or frames."""
    form = FORMATS.get(output.suffix)
    if len(stack.frames) > 1 and form not in (None, TIFF):
        raise InputError(
            f"cannot write {output}: only .tif and .zarr can hold {len(stack.frames)} pages; "
            "use one of those, or choose a page with --page N"
        )
    for frame in stack.frames:
        check_format(output, frame.dtype, frame.shape, frame.attrs, pyramid=pyramid)
    if form is None and (cause := stack.odd_page()):
        raise InputError(f"cannot write {output}: Zarr needs pages that are alike, and {cause}; use .tif")
    if form is None and pyramid and len(stack.sizes.keys() - {"c"}) > 2:
        raise InputError(f"cannot write {output}: an OME-Zarr pyramid has room for two axes of frames; save it without")


def write_stack(stack: Stack, work: WorkFolder, *, pyramid: bool) -> None:
    """Make the output in its work folder, ready to be published."""
    output = work.output
    if output.suffix == ".zarr":
        stack = stack.as_one_array(output)
        streams = _streams([frame.data for frame in stack.frames])
        levels, sizes = write_levels(streams, chunk_keys(stack.sizes), work.store, pyramid=pyramid)
        documents = write_metadata(work.store, output, levels[0], stack.attrs, stack.sizes, stack.all_coords())
        work.store_sizes = sizes | documents
        return
    frames, rest = stack.as_pages()
    for note in dict.fromkeys(note for frame in frames for note in losses(output, frame.attrs | rest, frame.dtype)):
        warn(note)
    computed = _computed([frame.data for frame in frames], work, pyramid=pyramid)
    pages = [
        ([as_stored(level, f.attrs) for level in levels], f.attrs) for f, levels in zip(frames, computed, strict=True)
    ]
    if len(pages) > 1:
        write_pages(pages, work.staged_output())
    else:
        FORMATS[output.suffix].write(*pages[0], work.staged_output())


def save_together(scans: Mapping[Location, xr.DataArray], *, overwrite: bool) -> None:
    """Save arrays of one shape from one graph, so that the tasks they share run once."""
    beside, first = next(iter(scans.items()))
    joined = da.concatenate([scan.data for scan in scans.values()], axis=2)
    channels = first.shape[2]
    with working_on(beside.with_name(f"{beside.name}.together"), overwrite=True) as work:
        ((raster,),) = _computed([joined.rechunk({2: -1})], work)
        for number, path in enumerate(scans):
            part = lazy(raster)[..., number * channels : (number + 1) * channels]
            save_scan(first.copy(data=part), path, overwrite=overwrite)


def _computed(arrays: Sequence[da.Array], work: WorkFolder, *, pyramid: bool = False) -> Sequence[Sequence[Raster]]:
    """Compute each array's levels. A file needs its chunks in order, so all but a small picture wait in the store."""
    if len(arrays) == 1 and is_small(arrays[0].shape, arrays[0].dtype) and not pyramid:
        return [[InMemory(compute_array(arrays[0]), hashed=False)]]
    keys = [f"c/{number}/{{}}/{{}}" for number in range(len(arrays))]
    return write_levels(_streams(arrays), keys, work.store, pyramid=pyramid)[0]


def _streams(arrays: Sequence[da.Array]) -> list[Stream]:
    """Turn frames into the work that a writer is handed. Frames of one shape get the same chunks."""
    first = Stream.of(arrays[0])
    return [first, *(Stream.of(array, first.chunk if array.shape == first.shape else None) for array in arrays[1:])]


def _stores_read(arrays: Sequence[da.Array]) -> set[Location]:
    """Find the files and stores that the arrays read, whether scanmend, Zarr, Dask or xarray opened them."""
    opened_by_user = (each for each in wrapped_arrays(arrays) if isinstance(each, zarr.Array))
    found = {location for each in opened_by_user for location in _location_of(each)}
    return found.union(*map(paths_read, arrays))


def _location_of(array: "zarr.Array[Any]") -> list[Location]:
    store: Any = array.store
    if isinstance(store, zarr.storage.LocalStore):
        return [Location.of(store.root / array.path)]
    if isinstance(store, zarr.storage.ZipStore):
        return [Location.of(store.path)]
    if isinstance(store, zarr.storage.FsspecStore):
        return [Location.of(getattr(store.fs, "sync_fs", store.fs).unstrip_protocol(f"{store.path}/{array.path}"))]
    return []
