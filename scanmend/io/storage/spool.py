"""Making pictures that come as a stream of rows readable at random, in bounded memory."""

import contextlib
import functools
import os
import shutil
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import CHUNK, InMemory, Raster
from scanmend.engine.scheduling import local_threads
from scanmend.errors import InputError
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.location import Location
from scanmend.io.storage.temporary import temporary_folder, writing_temporary_files
from scanmend.rect import Rect

SMALL = 96 * 2**20  # bytes of pixels that are simply held in memory
BAND = 256


def is_small(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    return int(np.prod(shape)) * dtype.itemsize <= SMALL


class Spool(ChunkFiles):
    """A temporary store. It goes when it is dropped, unless it was sent to another process, which may still need it."""

    def __init__(self, path: Location, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        folder = temporary_folder()
        super().__init__(*Location.of(folder).system(), shape, dtype, (BAND, CHUNK))
        self.paths, self.chunk_shape = (path,), (CHUNK, CHUNK)
        self.remove: Callable[[], Any] = weakref.finalize(self, _remove, folder, os.getpid())
        if (scope := _SCOPE.get()) is not None:
            scope.callback(self.release)

    def store_band(self, band: Pixels, top: int, left: int) -> None:
        """One chunk of it."""
        self.store(Rect(top, left, top + BAND, left + CHUNK), self.encode(band[:, left : left + CHUNK]))

    def release(self) -> None:
        _SENT.discard(self)
        self.remove()

    def __getstate__(self) -> dict[str, Any]:
        if "remove" in vars(self):
            _SENT.add(self)
        return {name: value for name, value in vars(self).items() if name != "remove"}


_SENT: set[Spool] = set()  # kept until the process ends, or their scope does
_SCOPE: ContextVar[contextlib.ExitStack | None] = ContextVar("spools", default=None)


@contextlib.contextmanager
def spools_removed() -> Iterator[None]:
    """The spools that this thread makes go at the end of the outermost such context."""
    with contextlib.ExitStack() as scope:
        if _SCOPE.get() is None:
            scope.callback(_SCOPE.reset, _SCOPE.set(scope))
        yield


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(folder, ignore_errors=True)


def spool(path: Location, bands: Iterable[Pixels], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Raster:
    """From (y, x, channel) bands of any height."""
    raster, top = Spool(path, shape, dtype), 0
    try:
        with ThreadPoolExecutor(local_threads()) as pool:
            for band in _rebanded(bands, shape, dtype):
                with writing_temporary_files():
                    list(pool.map(functools.partial(raster.store_band, band, top), range(0, shape[1], CHUNK)))
                top += len(band)
        if top != shape[0]:
            raise InputError(f"cannot read {path}: it ends after {top} of {shape[0]} rows")
    except BaseException:
        raster.release()
        raise
    return raster


_ROOM: ContextVar[int | None] = ContextVar("room", default=None)


@contextlib.contextmanager
def sharing_memory() -> Iterator[None]:
    """The pictures that this thread decodes may hold only as much memory together as one may."""
    token = _ROOM.set(SMALL)
    try:
        yield
    finally:
        _ROOM.reset(token)


def _takes_room(size: int) -> bool:
    if (room := _ROOM.get()) is not None and size <= room:
        _ROOM.set(room - size)
    return room is None or size <= room


def gathered(path: Location, bands: Iterable[Pixels], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Raster:
    """From (y, x, channel) bands: in memory if it is small, and otherwise spooled."""
    return held(path, np.concatenate(list(bands))) if is_small(shape, dtype) else spool(path, bands, shape, dtype)


def held(path: Location, pixels: Pixels) -> Raster:
    """A picture that had to be decoded whole."""
    pixels = np.atleast_3d(pixels)
    if not is_small(pixels.shape, pixels.dtype) or not _takes_room(pixels.nbytes):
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


def streamed(path: Location, parts: Iterator[bytes], loader: str, *, strict: bool = True) -> Raster:
    """A PNG or JPEG, decoded row by row by libvips from these parts. Unless `strict`, its warnings are ignored."""
    import pyvips

    pending, failures = memoryview(b""), list[BaseException]()

    def read(size: int) -> bytes:
        nonlocal pending
        try:
            pending = pending or memoryview(next(filter(None, parts), b""))
        except BaseException as error:  # it cannot pass through libvips
            failures.append(error)
        data, pending = pending[:size], pending[size:]
        return bytes(data)

    pyvips.cache_set_max(0)
    source = pyvips.SourceCustom()
    source.on_read(read)
    try:
        load = getattr(pyvips.Image, f"{loader}load_source")
        image = load(source, access="sequential", fail_on="warning" if strict else "truncated", unlimited=True)
        dtype, region = np.dtype(np.uint16 if image.format == "ushort" else np.uint8), pyvips.Region.new(image)
        rows = (region.fetch(0, top, image.width, min(16, image.height - top)) for top in range(0, image.height, 16))
        bands = (np.frombuffer(data, dtype).reshape(-1, image.width, image.bands) for data in rows)
        raster = gathered(path, bands, (image.height, image.width, image.bands), dtype)
        if not strict:  # or its warning would turn up in the next file's error
            pyvips.vips_lib.vips_error_clear()
        return raster
    except pyvips.Error as error:
        if failures:
            raise failures[0] from None
        raise ValueError(f"it is corrupt or cut short ({' '.join(error.detail.split())})") from error
