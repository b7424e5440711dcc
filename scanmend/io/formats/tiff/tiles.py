"""Several threads read and compress the tiles of a large TIFF while the file is being written."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor

import imagecodecs
import numpy as np
from isal import isal_zlib

from scanmend.engine.rasters import Raster
from scanmend.engine.scheduling import local_threads
from scanmend.rect import Rect

TILE = 512
LEVEL = 2  # of ISA-L, which is three times as fast as libdeflate's fastest, for 2% more bytes
AHEAD = 8  # tiles for each thread


def deflated_tiles(raster: Raster, *, predictor: bool) -> Generator[bytes, None, None]:
    """Yield the compressed tiles row by row, with little-endian samples.

    With `predictor`, each sample is stored as its difference from its left neighbour.
    """

    def deflated(rect: Rect) -> bytes:
        tile = np.zeros((TILE, TILE, raster.shape[2]), raster.dtype.newbyteorder("<"))
        tile[: rect.shape[0], : rect.shape[1]] = raster.read(rect)
        return bytes(isal_zlib.compress((imagecodecs.delta_encode(tile, axis=1) if predictor else tile).data, LEVEL))

    whole = Rect.of(raster.shape)
    threads = local_threads()
    pending = deque[Future[bytes]]()
    with ThreadPoolExecutor(threads) as pool:
        for _, tile in whole.tiles(TILE, TILE):
            pending.append(pool.submit(deflated, tile & whole))
            if len(pending) > AHEAD * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
