"""A TIFF's strip or tile may be a whole picture in another format, whose own header gives its size and its loss."""

import dataclasses
import math
import struct
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from scanmend.engine.rasters import InMemory
from scanmend.io.formats import jpeg2000, jpegxl, webp
from scanmend.io.formats.tiff.tags import JPEG

JPEG_2000 = (33003, 33004, 33005, 34712)
JPEG_XL = (50002, 52546)
PNG = 34933
WEBP = (34927, 50001)


def is_lossy(page: Any) -> object:
    """Tell whether a page's compression has lost detail, as a `Picture` says it. Its largest strip or tile decides."""
    if page.compression not in (*JPEG_2000, *JPEG_XL, *WEBP) or not any(page.databytecounts):
        return page.compression in JPEG
    largest = int(np.argmax(page.databytecounts))
    with Path(page.parent.filehandle.path).open("rb") as file:
        file.seek(page.dataoffsets[largest])
        data = file.read(page.databytecounts[largest])
    check_claim(data, page.compression, math.prod(page.chunks))
    if page.compression in WEBP:
        return bool(webp.LOSSY_FRAME.search(data))
    return jpegxl.header_of(data).lossy if page.compression in JPEG_XL else LossyTile(data, page.bitspersample)


@dataclasses.dataclass(frozen=True)
class LossyTile:
    """This is true if a JPEG 2000 tile has lost detail. The tile is decoded only when a mask's reader asks."""

    data: bytes
    bits: int

    def __bool__(self) -> bool:
        stream = self.data[self.data.find(jpeg2000.CODESTREAM) :]
        pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(stream, planar=False))
        return bool(jpeg2000.Lossy(stream, InMemory(pixels), self.bits))


def check_claim(data: bytes, compression: int, samples: int) -> None:
    """Refuse a strip or tile that claims far more than the samples that its page gives it."""
    if _claimed_samples(data, compression) > max(4 * samples, 2**24):
        raise ValueError("a strip or tile claims more pixels than it may have")


def _claimed_samples(data: bytes, compression: int) -> float:
    if compression in JPEG_2000:
        right, bottom, left, top, channels = struct.unpack_from(">8x4I16xH", data, data.find(jpeg2000.CODESTREAM))
        return float((right - left) * (bottom - top) * channels)
    if compression in JPEG_XL:
        header = jpegxl.header_of(data)
        return math.inf if header.animated else header.height * header.width * (1 + len(header.extra))
    if compression == PNG:
        return float(math.prod(struct.unpack_from(">16x2I", data)))
    return math.prod(webp.size_of(data)) if compression in WEBP else 0
