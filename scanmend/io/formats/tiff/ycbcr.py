"""This module reads YCbCr with subsampled colour whole, as RGB, because tifffile decodes it only inside JPEG."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from scanmend.arrays import Pixels
from scanmend.io.formats.tiff.tags import JPEG
from scanmend.io.storage.location import Location
from scanmend.rect import Rect

# These are the defaults of YCbCrCoefficients and ReferenceBlackWhite.
WEIGHTS = (0.299, 0.587, 0.114)
LEVELS = (0, 255, 128, 255, 128, 255)


def needs_conversion(page: Any) -> bool:
    if page.photometric != 6 or page.samplesperpixel < 3:
        return False
    if page.planarconfig == 2 and page.compression != 6:
        return tuple(page.subsampling or (1, 1)) != (1, 1)
    return bool(page.compression == 6 or (page.compression not in JPEG and page.is_subsampled))


def as_rgb(path: Location, page: Any) -> Pixels:
    if page.planarconfig == 2 and page.compression != 6:
        return _from_planes(path, page)
    # libtiff applies the orientation, so that is undone.
    pixels = imagecodecs.tiff_decode(Path(path).read_bytes(), index=page.index, asrgb=True)[..., :3]
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}.get(page.tags.valueof(274, 1), ())
    return np.flip(pixels, flips).copy()


def _from_planes(path: Location, page: Any) -> Pixels:
    if page.bitspersample != 8 or page.samplesperpixel != 3:
        raise ValueError("subsampled YCbCr in planes is read only with three 8-bit samples; save it as RGB")
    whole = Rect(0, 0, page.imagelength, page.imagewidth)
    block = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    tiles = [tile for _, tile in whole.tiles(*block)]
    weights = _fractions(page, 529, WEIGHTS)
    levels = _fractions(page, 532, LEVELS)
    pixels = np.empty((*whole.shape, 3), np.uint8)
    with Path(path).open("rb") as file:
        for number, tile in enumerate(tiles):
            (height, width) = (tile & whole).shape
            planes = []
            for plane, (across, down) in enumerate([(1, 1), page.subsampling, page.subsampling]):
                file.seek(page.dataoffsets[segment := plane * len(tiles) + number])
                stored = _decoded(file.read(page.databytecounts[segment]), page, -(-block[1] // across))
                planes.append(stored.repeat(down, axis=0).repeat(across, axis=1)[:height, :width])
            pixels[(tile & whole).slices] = converted(np.dstack(planes), weights, levels)
    return pixels


def _decoded(data: bytes, page: Any, width: int) -> Pixels:
    if page.compression in JPEG:
        return np.asarray(imagecodecs.jpeg_decode(data, tables=page.jpegtables))
    flat = np.frombuffer(tifffile.TIFF.DECOMPRESSORS[page.compression](data), np.uint8)
    rows = flat[: len(flat) // width * width].reshape(-1, width)
    return np.cumsum(rows, axis=1, dtype=np.uint8) if page.predictor == 2 else rows


def _fractions(page: Any, code: int, default: Sequence[float]) -> Sequence[float]:
    pairs = np.array(page.tags.valueof(code, ()), float)
    return list(pairs[::2] / pairs[1::2]) if len(pairs) == 2 * len(default) and pairs[1::2].all() else default


def converted(pixels: Pixels, weights: Sequence[float], levels: Sequence[float]) -> Pixels:
    """Convert YCbCr to RGB by section 21 of TIFF 6.0."""
    red, green, blue = weights
    black, white = np.reshape(levels, (3, 2)).T
    y, cb, cr = np.moveaxis((pixels - black) * [255, 127, 127] / (white - black), 2, 0)
    r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
    return np.asarray(np.rint(np.dstack([r, (y - red * r - blue * b) / green, b])).clip(0, 255), np.uint8)
