"""This module has the base class of rasters that are stored in compressed blocks, and a cache of decoded blocks."""

import threading
import uuid
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.errors import InputError, ReadError, WorkError, first_line, is_passing
from scanmend.io.storage.location import Location
from scanmend.rect import Rect

CACHE_BYTES = 160 * 2**20
# A window may lie on the corners of four blocks, in the scan and in each mask. So that many are kept, however large
# they are.
KEPT_BLOCKS = 4
KEPT_RASTERS = 4
Key = tuple[str, Rect]  # the identifier of an opened raster, and a block's rectangle


class BlockCache:
    """This cache keeps the most recently used blocks. Windows overlap, so most blocks are needed several times."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.size = 0
        self.blocks: dict[Key, Pixels] = {}  # the oldest first
        self.counts: dict[str, int] = {}  # of each raster's blocks, likewise
        self.pending: dict[Key, Future[Pixels]] = {}
        self.lock = threading.Lock()

    def get(self, key: Key, decode: Callable[[], Pixels]) -> Pixels:
        with self.lock:
            if key in self.blocks:
                # Inserting an entry again makes it the newest.
                self.blocks[key] = self.blocks.pop(key)
                self.counts[key[0]] = self.counts.pop(key[0])
                return self.blocks[key]
            mine = key not in self.pending
            future = self.pending.setdefault(key, Future())
        if mine:
            try:
                future.set_result(decode())
            except BaseException as error:
                future.set_exception(error)
            self._keep(key, future)
        return future.result()

    def _keep(self, key: Key, future: "Future[Pixels]") -> None:
        with self.lock:
            del self.pending[key]
            if future.exception() is None:
                self.blocks[key] = future.result()
                self.counts[key[0]] = self.counts.pop(key[0], 0) + 1
                self.size += _weight(future.result())
            if self.size > self.capacity:
                self._evict()

    def _evict(self) -> None:
        """Drop the oldest blocks until the cache fits, but spare a few blocks of each recently used raster."""
        kept = list(self.counts)[-KEPT_RASTERS:]
        for key in list(self.blocks):
            if key[0] not in kept or self.counts[key[0]] > KEPT_BLOCKS:
                self.size -= _weight(self.blocks.pop(key))
                self.counts[key[0]] -= 1
                if not self.counts[key[0]]:
                    del self.counts[key[0]]
                if self.size <= self.capacity:
                    return


def _weight(block: Pixels) -> int:
    return block.nbytes + 1024


CACHE = BlockCache(CACHE_BYTES)


class BlockRaster(Raster):
    """This is a (y, x, channel) raster in a file or store, which is decoded one block at a time."""

    block_shape: tuple[int, int]

    def __init__(self, path: Location | None) -> None:
        self.paths = (path,) if path else ()
        self.opening = uuid.uuid4().hex  # a file that is opened again may have changed, so it is cached apart

    @abstractmethod
    def decode(self, rect: Rect) -> Pixels:
        """Decode one whole block. `rect` is the block's rectangle, clipped to the raster."""

    def read(self, rect: Rect) -> Pixels:
        blocks = [block & Rect.of(self.shape) for _, block in rect.tiles(*self.block_shape)]
        if len(blocks) == 1:
            return self._block(blocks[0])[rect.within(blocks[0])]
        result = np.empty((*rect.shape, *self.shape[2:]), self.dtype)
        for block in blocks:
            result[(block & rect).within(rect)] = self._block(block)[(block & rect).within(block)]
        return result

    def _block(self, rect: Rect) -> Pixels:
        try:
            block = CACHE.get((self.opening, rect), lambda: self.decode(rect))
        except (InputError, WorkError, MemoryError):
            raise
        except Exception as error:
            # The file opened well, so a system or network error now is not the file's fault.
            passing = isinstance(error, OSError) or is_passing(error)
            name = self.paths[0] if self.paths else "a temporary store"
            raise (ReadError if passing else InputError)(
                f"cannot read {name} near y={rect.top}, x={rect.left}: {first_line(error)}"
            ) from error
        block.flags.writeable = False
        return block
