"""This module gives random access, in bounded memory, to pictures that can only be decoded from top to bottom."""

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
    """A spool is a temporary store of decoded pixels.

    It is deleted when it is garbage-collected, unless it was sent to another process, which may still need it.
    """

    def __init__(self, path: Location, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        folder = temporary_folder()
        super().__init__(*Location.of(folder).system(), shape, dtype, (BAND, CHUNK))
        self.paths = (path,)
        self.chunk_shape = (CHUNK, CHUNK)
        self.remove: Callable[[], Any] = weakref.finalize(self, _remove, folder, os.getpid())
        if (scope := _SCOPE.get()) is not None:
            scope.callback(self.release)

    def store_band(self, band: Pixels, top: int, left: int) -> None:
        """Store the chunk of a band of rows that begins at column `left`."""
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
    """Delete the spools that this thread makes when the outermost such context ends."""
    with contextlib.ExitStack() as scope:
        if _SCOPE.get() is None:
            scope.callback(_SCOPE.reset, _SCOPE.set(scope))
        yield


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(folder, ignore_errors=True)


def spool(path: Location, bands: Iterable[Pixels], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Raster:
    """Write (y, x, channel) bands of any height to a temporary store, and return that as a raster."""
    raster = Spool(path, shape, dtype)
    top = 0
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


_BUDGET: ContextVar[int | None] = ContextVar("room", default=None)


@contextlib.contextmanager
def sharing_memory() -> Iterator[None]:
    """Make all the pictures that this thread decodes share the memory that one picture may normally take."""
    token = _BUDGET.set(SMALL)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def _reserve(size: int) -> bool:
    """Reserve `size` bytes of any shared memory budget, and return whether there was enough."""
    if (room := _BUDGET.get()) is not None and size <= room:
        _BUDGET.set(room - size)
    return room is None or size <= room


def from_bands(path: Location, bands: Iterable[Pixels], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Raster:
    """Collect (y, x, channel) bands into a raster, which is in memory if it is small and otherwise spooled."""
    return from_array(path, np.concatenate(list(bands))) if is_small(shape, dtype) else spool(path, bands, shape, dtype)


def from_array(path: Location, pixels: Pixels) -> Raster:
    """Wrap a picture that was decoded whole in a raster, which is in memory if it is small and otherwise spooled."""
    pixels = np.atleast_3d(pixels)
    if not is_small(pixels.shape, pixels.dtype) or not _reserve(pixels.nbytes):
        return spool(path, [pixels], pixels.shape, pixels.dtype)
    raster = InMemory(pixels)
    raster.paths = (path,)
    return raster


def _rebanded(bands: Iterable[Pixels], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Iterator[Pixels]:
    buffer = np.empty((BAND, *shape[1:]), dtype)
    used = 0
    for band in bands:
        while len(band):
            rows = min(len(band), BAND - used)
            buffer[used : used + rows] = band[:rows]
            band = band[rows:]
            used = (used + rows) % BAND
            if not used:
                yield buffer
    if used:
        yield buffer[:used]
