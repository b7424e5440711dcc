"""This module reads the pixels of one TIFF page, a tile or a strip at a time."""

import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from dask.base import tokenize

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.errors import InputError, warn
from scanmend.io.formats.libvips import check_jpeg_tile
from scanmend.io.formats.tiff import fax, tags
from scanmend.io.formats.tiff.embedded import check_claim
from scanmend.io.storage.blocks import BlockRaster
from scanmend.io.storage.location import Location
from scanmend.io.storage.open_files import shared
from scanmend.io.storage.snapshot import Snapshot
from scanmend.io.storage.spool import BAND, from_array, is_small, spool
from scanmend.rect import Rect


class TiffRaster(BlockRaster):
    """This raster decodes a TIFF page on demand. It holds only the path, since an open TIFF cannot be pickled."""

    def __init__(self, path: Location, page: Any) -> None:
        super().__init__(path)
        self.file = Path(path)
        self.index = page.treeindex
        self.shape = (page.imagelength, page.imagewidth, page.samplesperpixel)
        self.dtype = page.dtype
        self.block_shape = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
        self.snapshot = Snapshot(path)
        self.token = tokenize(self.snapshot.token, self.index)

    def decode(self, rect: Rect) -> Pixels:
        try:
            return self._decode(rect)
        finally:
            self.snapshot.verify()

    def _decode(self, rect: Rect) -> Pixels:
        page, decode = _decoder(self.file, self.index, self.opening)
        down, across = (-(-size // block) for size, block in zip(self.shape, self.block_shape, strict=False))
        first = rect.top // self.block_shape[0] * across + rect.left // self.block_shape[1]
        planes = []
        with self.file.open("rb") as file:
            for segment in range(first, first + page.shaped[0] * down * across, down * across):
                file.seek(page.dataoffsets[segment])
                data = file.read(page.databytecounts[segment]) if page.dataoffsets[segment] else None
                plane = _segment(data, page, decode, segment, (rect.shape[0], self.block_shape[1], page.shaped[-1]))
                planes.append(plane[: rect.shape[0], : rect.shape[1]])
        result = np.concatenate(planes, axis=2, dtype=self.dtype, casting="unsafe")
        if result.shape != (*rect.shape, self.shape[2]):
            raise ValueError("a strip or tile is too short")
        return result


def _segment(data: bytes | None, page: Any, decode: Any, number: int, shape: tuple[int, int, int]) -> Pixels:
    """Decode at least this (y, x, channel) shape of a strip or tile, with tifffile's `decode` where that is right."""
    if not data:  # a sparse file's gap
        return np.full(shape, page.nodata, page.dtype)
    if page.compression in fax.COMPRESSIONS:
        return fax.decoded(data, page, shape[:2])
    if page.predictor != 1 and page.bitspersample == 1:
        raise ValueError("it has a predictor, which is undefined for 1 bit")
    is_image = page.compression in tifffile.TIFF.IMAGE_COMPRESSIONS
    if (page.bitspersample, page.dtype.kind) == (24, "u") and not is_image:
        return _triples(data, page, shape)
    if page.compression in tags.JPEG:
        check_jpeg_tile(data, page.jpegtables, math.prod(page.chunks))
    check_claim(data, page.compression, math.prod(page.chunks))
    samples = np.asarray(decode(data, number, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0][0])
    if page.predictor == 2 and page.dtype.kind == "u" and page.bitspersample % 8 and not is_image:
        samples = samples % 2**page.bitspersample  # tifffile's sums wrap around only at the dtype's depth
    return samples


def _triples(data: bytes, page: Any, shape: tuple[int, int, int]) -> Pixels:
    """Decode 24-bit samples. They follow the file's byte order, as in libtiff, and tifffile misreads them in either."""
    data = bytes(imagecodecs.bitorder_decode(data)) if page.fillorder == 2 else data
    data = tifffile.TIFF.DECOMPRESSORS[page.compression](data, out=4 * math.prod(page.chunks))
    triples = np.frombuffer(data, np.uint8, 3 * math.prod(shape)).reshape(*shape, 3)
    samples = triples @ np.array([1, 2**8, 2**16] if page.parent.byteorder == "<" else [2**16, 2**8, 1], np.uint32)
    return samples if page.predictor == 1 else samples.cumsum(axis=1, dtype=np.uint32) % 2**24


def open_tiff(path: Path) -> AbstractContextManager[tifffile.TiffFile]:
    return shared((path, "tiff"), lambda: tifffile.TiffFile(path))


@functools.lru_cache(maxsize=16)
def _decoder(path: Path, index: tuple[int, ...], opening: str) -> tuple[Any, Any]:
    with open_tiff(path) as tiff:
        page: Any = tiff
        for number in index:  # down through any SubIFDs
            page = page.pages[number].aspage()
        if page.compression == 1:  # a predictor tag is then left over from a compressed file
            page.predictor = 1
        return page, page.decode


class WholePage(BlockRaster):
    """This raster decodes a small page of strips when it is first read, so a stack need not fit in memory."""

    def __init__(self, strips: TiffRaster) -> None:
        super().__init__(strips.paths[0])
        self.strips = strips
        self.shape = strips.shape
        self.dtype = strips.dtype
        self.token = strips.token
        self.block_shape = self.shape[0], self.shape[1]

    def decode(self, rect: Rect) -> Pixels:
        return np.concatenate(list(_strips(self.strips)))


def page_raster(path: Location, page: Any, *, of_stack: bool = False) -> Raster:
    """Return a raster for a page.

    Tiles are read in place. Strips span the whole width, so a large page of strips is copied to a temporary store.
    """
    size = Path(path).stat().st_size
    if any(start + count > size for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)):
        raise InputError(f"cannot read {path}: the file is cut short")
    if gaps := sum(not (start and count) for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)):
        warn(f"{path} has no data for {gaps} of its {len(page.dataoffsets)} tiles or strips, which are read as blank")
    raster = TiffRaster(path, page)
    if page.is_tiled:
        return raster
    if is_small(raster.shape, raster.dtype):
        return WholePage(raster) if of_stack else from_array(path, np.concatenate(list(_strips(raster))))
    return spool(path, _raw_rows(raster, page) if is_raw(page) else _strips(raster), raster.shape, raster.dtype)


def is_raw(page: Any) -> bool:
    """Return whether any row can be read without decoding its strip, which may be the whole image."""
    plain = (page.compression, page.predictor, page.fillorder) == (1, 1, 1) and not page.is_subsampled
    plain = plain and all(page.dataoffsets) and all(page.databytecounts)
    return bool(plain and not page.is_tiled and page.bitspersample in (1, 8 * page.dtype.itemsize))


def _strips(raster: TiffRaster) -> Iterator[Pixels]:
    whole = Rect.of(raster.shape)
    return (raster.decode(strip & whole) for _, strip in whole.tiles(*raster.block_shape))


def _raw_rows(raster: TiffRaster, page: Any) -> Iterator[Pixels]:
    (height, width, _) = raster.shape
    samples = page.shaped[-1]
    row_bytes = -(-width * samples * page.bitspersample // 8)
    strips = -(-height // page.rowsperstrip)
    with raster.file.open("rb") as file:
        for strip in range(strips):
            rows = min(page.rowsperstrip, height - strip * page.rowsperstrip)
            for top in range(0, rows, BAND):
                count = min(BAND, rows - top)
                planes = []
                for plane in range(page.shaped[0]):
                    file.seek(page.dataoffsets[plane * strips + strip] + top * row_bytes)
                    data = np.frombuffer(file.read(count * row_bytes), np.uint8).reshape(count, row_bytes)
                    if page.bitspersample == 1:
                        data = np.unpackbits(data, axis=1, count=width * samples)
                    planes.append(
                        data.view(raster.dtype.newbyteorder(page.parent.byteorder)).reshape(count, width, samples)
                    )
                yield np.concatenate(planes, axis=2)
