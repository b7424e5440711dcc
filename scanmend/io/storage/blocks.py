"""This module has the base class of rasters that are stored in compressed blocks, and a cache of decoded blocks."""

import uuid
from abc import abstractmethod

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.cache import Cache
from scanmend.engine.rasters import Raster
from scanmend.errors import InputError, ReadError, WorkError, first_line, is_passing
from scanmend.io.storage.location import Location
from scanmend.rect import Rect

CACHE_MEBIBYTES = 160


def block_cache(mebibytes: int) -> Cache[Pixels]:
    """Make a cache of decoded blocks. Windows overlap, so without one most blocks would be decoded many times.

    However large they are, a window's blocks stay: it may lie on the corners of four, in the scan and in each mask.
    """
    return Cache(mebibytes, lambda block: block.nbytes + 512, spare=4)


CACHE = block_cache(CACHE_MEBIBYTES)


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
