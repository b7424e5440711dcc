"""This module saves scans in the formats that their names ask for."""

import contextlib
import itertools
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.arrays import Pixels
from scanmend.engine.internals import wrapped_arrays
from scanmend.engine.rasters import InMemory, Raster, paths_read
from scanmend.engine.streaming import Stream, Transfer
from scanmend.errors import InputError, warn
from scanmend.io.formats.adapting import Destination, adapted, compression_of, unadapted
from scanmend.io.formats.tiff.writer import write_pages
from scanmend.io.formats.writing import FORMATS, TIFF, check_format, is_tiff, losses
from scanmend.io.formats.zarr.metadata import chunk_keys, write_metadata
from scanmend.io.formats.zarr.writer import StoreWriter, write_levels
from scanmend.io.metadata.georeference import warn_of_files_left
from scanmend.io.metadata.orientation import as_stored
from scanmend.io.metadata.picture import Attrs
from scanmend.io.stack import Stack
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.lazy_zarr import zarr
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import is_small
from scanmend.io.storage.work_folder import WorkFolder, working_on
from scanmend.rect import Rect


def save_scan(
    scan: Any,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    pyramid: bool = False,
    resume: str | None = None,
    compression: str | None = None,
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
    compression : {"deflate", "lzw", "none", "group4"}, optional
        The compression of a TIFF. By default it is Deflate, but a scan that was read from Group 4 stays so.
        Group 4 holds only a single channel of ``bool``.

    Raises
    ------
    InputError
        If the format cannot hold the array, or the output may not be written.

    See Also
    --------
    save_scans : Saves several arrays in one pass.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> scanmend.save_scan(np.full((20, 30, 3), 4000, np.uint16), "grey.tif")
    >>> scanmend.open_scan("grey.tif").shape
    (20, 30, 3)
    """
    stacks = {Location.of(path): Stack.of(scan)}
    _warn_of_map_files(scan, Location.of(path))
    save_stacks(stacks, overwrite=overwrite, pyramid=pyramid, resume=resume, compression=compression)


def save_scans(
    scans: Mapping[Any, Any],
    *,
    overwrite: bool = False,
    pyramid: bool = False,
    resume: str | None = None,
    compression: str | None = None,
) -> None:
    """Compute several arrays in one pass, and save each as an image.

    Layers that come from one scan are written together, block by block. So the scan is read once, the stages that
    pipelines begin with run once, and memory does not grow with the scan. No output appears until all are whole.

    Parameters
    ----------
    scans : mapping of str or path to array_like
        The array for each path, both as `save_scan` takes them. The formats, sizes and dtypes may differ.
    overwrite : bool
        Whether to replace outputs that exist. A file that any of the arrays is read from is never replaced.
    pyramid : bool
        Whether to add reduced levels for viewers. All outputs must then be Zarr or TIFF.
    resume : str, optional
        With this key, the finished chunks of interrupted Zarr or large outputs are kept, and a call with the same key
        computes only the others. It must change whenever the pixels of any output would.
    compression : {"deflate", "lzw", "none", "group4"}, optional
        The compression of those outputs that are TIFF, as in `save_scan`.

    Raises
    ------
    InputError
        If a format cannot hold its array, an output may not be written, or two outputs overlap. This is checked before
        anything is computed.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> scan, mask = np.full((40, 40, 3), 90, np.uint8), np.eye(40)
    >>> default, faithful = (scanmend.get_pipeline(name).apply(scan, mask) for name in ("default", "faithful"))
    >>> scanmend.save_scans({"a.png": default.restored, "b.zarr": faithful.restored, "c.tif": default.structure})
    >>> scanmend.open_scan("c.tif").dtype
    dtype('float32')
    """
    if not isinstance(scans, Mapping) or hasattr(scans, "data_vars"):
        raise InputError(f"save_scans takes a dict of an array for each path, not a {type(scans).__name__}")
    outputs = [Location.of(path) for path in scans]
    for one, other in itertools.combinations(outputs, 2):
        if one.lies_in(other) or other.lies_in(one):
            raise InputError(f"the outputs {one} and {other} overlap; give each array a path of its own")
    stacks = {}
    for output, scan in zip(outputs, scans.values(), strict=True):
        try:
            stacks[output] = Stack.of(scan)
        except InputError as error:
            raise InputError(f"cannot write {output}: {error}") from None
        _warn_of_map_files(scan, output)
    save_stacks(stacks, overwrite=overwrite, pyramid=pyramid, resume=resume, compression=compression)


def _warn_of_map_files(scan: Any, output: Location) -> None:
    """Name the files that place the scan's source on the earth. An array may have been cropped, so none is copied."""
    source = getattr(scan, "encoding", {}).get("source")
    if isinstance(source, str) and Path(source).name:
        warn_of_files_left(Location.of(source), output, world_file=True)


def save_stacks(
    stacks: Mapping[Location, Stack],
    *,
    overwrite: bool = False,
    pyramid: bool = False,
    resume: str | None = None,
    compression: str | None = None,
    inputs: Collection[Location] = (),
) -> None:
    """Check, write and publish stacks, as `save_scans` describes. More `inputs` may be named, which are kept safe."""
    read = stores_read([frame.data for stack in stacks.values() for frame in stack.frames]).union(inputs)
    tiffs = [output for output in stacks if is_tiff(output.name)]
    for output, stack in stacks.items():
        check_stack(output, stack, pyramid=pyramid, compression=compression if output in tiffs or not tiffs else None)
        check_output(output, read, overwrite=True)
    with contextlib.ExitStack() as folders:
        works = [
            folders.enter_context(working_on(output, inputs=read, overwrite=overwrite, key=_key(resume, each, pyramid)))
            for output, each in stacks.items()
        ]
        write_stacks(dict(zip(works, stacks.values(), strict=True)), pyramid=pyramid, compression=compression)
        for work in works:
            work.publish()


def _key(resume: str | None, stack: Stack, pyramid: bool) -> str | None:
    pixels = stack.frames[0].data
    return f"{resume} {pixels.shape} {pixels.chunksize} {pixels.dtype} {pyramid} {stack.sizes}" if resume else None


def check_stack(output: Location, stack: Stack, *, pyramid: bool, compression: str | None = None) -> None:
    """Refuse a format that would lose depth, channels or frames."""
    form = FORMATS.get(output.suffix)
    if len(stack.frames) > 1 and form not in (None, TIFF):
        raise InputError(
            f"cannot write {output}: only .tif and .zarr can hold {len(stack.frames)} pages; "
            "use one of those, or choose a page with --page N"
        )
    for frame in stack.frames:
        check_format(output, frame.dtype, frame.shape, frame.attrs, pyramid=pyramid, compression=compression)
    if form is None and (cause := stack.odd_page()):
        raise InputError(f"cannot write {output}: Zarr needs pages that are alike, and {cause}; use .tif")
    if form is None and pyramid and len(stack.sizes.keys() - {"c"}) > 2:
        raise InputError(f"cannot write {output}: an OME-Zarr pyramid has room for two axes of frames; save it without")


def write_stack(
    stack: Stack, work: WorkFolder, *, pyramid: bool, compression: str | None = None, adapt: bool = True
) -> None:
    """Make one output in its work folder, ready to be published."""
    write_stacks({work: stack}, pyramid=pyramid, compression=compression, adapt=adapt)


def compression_written(output: Location, stack: Stack, chosen: str | None, *, pyramid: bool) -> str | None:
    """Name the compression of a TIFF, or those of its pages if they differ. Another format gives None."""
    names = {compression_of(frame.attrs, frame.shape, frame.dtype, chosen, pyramid=pyramid) for frame in stack.frames}
    return ", ".join(sorted(names)) if is_tiff(output.name) else None


def write_stacks(
    stacks: Mapping[WorkFolder, Stack], *, pyramid: bool, compression: str | None = None, adapt: bool = True
) -> None:
    """Make the outputs in their work folders, with one pass over their pixels.

    A file needs its chunks in order, so they wait in its work folder's store, or in memory while all there are small.
    Releases before 0.3.0 did not `adapt` the metadata to the output, so a replay of their records does not either.
    """

    def attrs_to_write(frames: Sequence[xr.DataArray], output: Location, rest: Attrs) -> list[Attrs]:
        to = Destination(output, len(frames), pyramid, compression)
        found = []
        notes = []
        for frame in frames:
            attrs, own = adapted(frame.attrs, frame.shape, frame.dtype, to) if adapt else (unadapted(frame.attrs), [])
            notes += own + losses(output, attrs | rest, frame.shape, frame.dtype)
            found.append(attrs)
        for note in dict.fromkeys(notes):
            warn(note)
        return found

    stores = {work: stack.as_one_array(work.output) for work, stack in stacks.items() if work.output.suffix == ".zarr"}
    store_attrs = {
        work: attrs_to_write([xr.DataArray(stack.frames[0].data, attrs=stack.attrs)], work.output, {})[0]
        for work, stack in stores.items()
    }
    writers = {
        work: StoreWriter(
            _streams([f.data for f in stack.frames]), chunk_keys(stack.sizes), work.store, pyramid=pyramid
        )
        for work, stack in stores.items()
    }
    page_attrs: dict[WorkFolder, list[Attrs]] = {}
    in_memory: dict[WorkFolder, Stream] = {}
    held = 0
    for work in (work for work in stacks if work not in stores):
        frames, rest = stacks[work].as_pages()
        page_attrs[work] = attrs_to_write(frames, work.output, rest)
        streams = _streams([frame.data for frame in frames])
        if len(frames) == 1 and not pyramid and is_small((held + frames[0].nbytes,), np.dtype(np.uint8)):
            in_memory[work] = streams[0]
            held += frames[0].nbytes
        else:
            keys = [f"c/{number}/{{}}/{{}}" for number in range(len(frames))]
            writers[work] = StoreWriter(streams, keys, work.store, pyramid=pyramid)

    fetched = write_levels(list(writers.values()), [Transfer(stream, _fetch) for stream in in_memory.values()])

    for work, stack in stores.items():
        levels = writers[work].levels[0]
        documents = write_metadata(work.store, work.output, levels, store_attrs[work], stack.sizes, stack.all_coords())
        work.store_sizes = writers[work].sizes | documents
    for work, attrs in page_attrs.items():
        _encode(writers[work].levels if work in writers else [[_joined(in_memory[work], fetched.pop(0))]], attrs, work)


def _fetch(chunk: Rect, raster: Raster) -> tuple[Rect, Pixels]:
    return chunk, raster.read(chunk)


def _joined(stream: Stream, chunks: list[tuple[Rect, Pixels]]) -> Raster:
    """Put fetched chunks together, and let go of each as it is copied."""
    pixels = np.empty(stream.shape, stream.dtype)
    while chunks:
        rect, chunk = chunks.pop()
        pixels[rect.slices] = chunk
    return InMemory(pixels, hashed=False)


def _encode(frames: Sequence[Sequence[Raster]], attrs: Sequence[Attrs], work: WorkFolder) -> None:
    """Write a file from the computed levels of each frame."""
    pages = [([as_stored(level, own) for level in levels], own) for levels, own in zip(frames, attrs, strict=True)]
    if len(pages) > 1:
        write_pages(pages, work.staged_output())
    else:
        FORMATS[work.output.suffix].write(*pages[0], work.staged_output())


def _streams(arrays: Sequence[da.Array]) -> list[Stream]:
    """Turn frames into the work that a writer is handed. Frames of one shape get the same chunks."""
    first = Stream.of(arrays[0])
    return [first, *(Stream.of(array, first.chunk if array.shape == first.shape else None) for array in arrays[1:])]


def stores_read(arrays: Sequence[da.Array]) -> set[Location]:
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
