"""Several threads compress the tiles or strips of a TIFF while the file is being written."""

import io
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from isal import isal_zlib
from PIL import Image

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.engine.scheduling import local_threads
from scanmend.io.storage.spool import BAND
from scanmend.rect import Rect

TILE = 512
LEVEL = 2  # of ISA-L, which is three times as fast as libdeflate's fastest, for 2% more bytes
AHEAD = 8  # tiles or strips for each thread
STRIP_BYTES = 2**18
LARGEST_FAX_STRIP = 2**26  # pixels


class Encoder(NamedTuple):
    """An encoder turns the pixels of a tile or a strip into its bytes, with little-endian samples."""

    compression: str
    predictor: bool  # whether each sample is stored as its difference from its left neighbour
    bits: int | None  # of a sample, if that is fewer than its dtype has

    def encode(self, pixels: Pixels) -> bytes:
        if self.compression == "group4":
            return _group4(pixels[..., 0] > 0)
        samples = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<"))
        rows = samples.reshape(len(samples), -1)
        if samples.dtype.kind == "b":
            data = np.packbits(rows, axis=1).tobytes()
        elif self.bits:
            data = bytes(imagecodecs.packints_encode(rows, self.bits, runlen=rows.shape[1]))
        else:
            data = (imagecodecs.delta_encode(samples, axis=1) if self.predictor else samples).tobytes()
        if self.compression == "deflate":
            return bytes(isal_zlib.compress(data, LEVEL))
        return bytes(imagecodecs.lzw_encode(data)) if self.compression == "lzw" else data

    def tiles(self, raster: Raster) -> Generator[bytes, None, None]:
        """Yield the bytes of a raster's tiles, row by row."""

        def encoded(rect: Rect) -> bytes:
            tile = np.zeros((TILE, TILE, raster.shape[2]), raster.dtype)
            tile[: rect.shape[0], : rect.shape[1]] = raster.read(rect)
            return self.encode(tile)

        whole = Rect.of(raster.shape)
        return _in_threads(encoded, (tile & whole for _, tile in whole.tiles(TILE, TILE)))

    def strips(self, raster: Raster) -> Generator[bytes, None, None]:
        """Yield the bytes of a raster's strips. They are read a band at a time, since a strip may be a single row."""
        rows = self.rows_per_strip(raster)
        whole = Rect.of(raster.shape)
        bands = (raster.read(band & whole) for _, band in whole.tiles(max(rows, BAND), whole.right))
        return _in_threads(self.encode, (band[top : top + rows] for band in bands for top in range(0, len(band), rows)))

    def rows_per_strip(self, raster: Raster) -> int:
        """Choose the height of the strips. Programs that put a Group 4 page into a PDF want it in one strip."""
        height, width, channels = raster.shape
        if self.compression == "group4":
            return height if height * width <= LARGEST_FAX_STRIP else BAND
        fitting = max(STRIP_BYTES // (width * channels * raster.dtype.itemsize), 1)
        return min(1 << (fitting.bit_length() - 1), BAND)


def _group4(bits: Pixels) -> bytes:
    """Encode bits with Pillow's libtiff, and take the strip out of the file that it makes."""
    file = io.BytesIO()
    Image.fromarray(bits).save(file, "TIFF", compression="group4", strip_size=bits.size)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        (start,) = tiff.pages.first.dataoffsets
        (size,) = tiff.pages.first.databytecounts
    return file.getvalue()[start : start + size]


def _in_threads(encode: Callable[[Any], bytes], items: Iterable[Any]) -> Generator[bytes, None, None]:
    threads = local_threads()
    pending = deque[Future[bytes]]()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(encode, item))
            if len(pending) > AHEAD * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
