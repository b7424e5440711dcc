"""Making pictures that come as a stream of rows readable at random, in bounded memory."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from scanmend.arrays import Pixels
from scanmend.errors import InputError
from scanmend.io.chunks import ChunkFiles
from scanmend.io.places import locate
from scanmend.rasters import CHUNK, InMemory, Raster
from scanmend.rect import Rect

SMALL = 96 * 2**20  # bytes of pixels that are simply held in memory
BAND = 256


def is_small(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    return int(np.prod(shape)) * dtype.itemsize <= SMALL


def spool(path: str, bands: Iterable[Pixels], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Raster:
    """A temporary Zarr store of (y, x, channel) bands of any height. It is removed when the raster is dropped."""
    folder = tempfile.mkdtemp(prefix="scanmend-", suffix=".zarr")
    raster = ChunkFiles(*locate(folder), shape, dtype, (BAND, CHUNK))
    remove = weakref.finalize(raster, shutil.rmtree, folder, ignore_errors=True)
    try:
        top = 0
        for band in _rebanded(bands, shape, dtype):
            for left in range(0, shape[1], CHUNK):
                raster.store(Rect(top, left, top + BAND, left + CHUNK), raster.encode(band[:, left : left + CHUNK]))
            top += len(band)
        if top != shape[0]:
            raise InputError(f"cannot read {path}: it ends after {top} of {shape[0]} rows")
        raster.describe()
    except BaseException:
        remove()
        raise
    raster.paths, raster.chunk_shape = (path,), (CHUNK, CHUNK)
    return raster


def held(path: str, pixels: Pixels) -> Raster:
    """A picture that had to be decoded whole."""
    pixels = np.atleast_3d(pixels)
    if not is_small(pixels.shape, pixels.dtype):
        return spool(path, [pixels], pixels.shape, pixels.dtype)
    raster = InMemory(pixels)
    raster.paths = (path,)
    return raster


def _rebanded(bands: Iterable[Pixels], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Iterator[Pixels]:
    buffer, used = np.empty((BAND, *shape[1:]), dtype), 0
    for band in bands:
        while len(band):
            rows = min(len(band), BAND - used)
            buffer[used : used + rows], band, used = band[:rows], band[rows:], (used + rows) % BAND
            if not used:
                yield buffer
    if used:
        yield buffer[:used]


def streamed(path: str) -> Raster:
    """A PNG or JPEG, decoded row by row by libvips."""
    with Path(path).open("rb") as file:  # libvips would take brackets in a name for options
        return _streamed(path, file)


def _streamed(path: str, file: BinaryIO) -> Raster:
    import pyvips

    pyvips.cache_set_max(0)
    image = pyvips.Image.new_from_source(
        pyvips.Source.new_from_descriptor(file.fileno()), "", access="sequential", fail_on="warning", unlimited=True
    )
    dtype, region = np.dtype(np.uint16 if image.format == "ushort" else np.uint8), pyvips.Region.new(image)
    rows = (region.fetch(0, top, image.width, min(16, image.height - top)) for top in range(0, image.height, 16))
    bands = (np.frombuffer(data, dtype).reshape(-1, image.width, image.bands) for data in rows)
    try:
        if is_small(shape := (image.height, image.width, image.bands), dtype):
            return held(path, np.concatenate(list(bands)))
        return spool(path, bands, shape, dtype)
    except pyvips.Error as error:
        raise ValueError(f"it is corrupt or cut short ({' '.join(error.detail.split())})") from error
