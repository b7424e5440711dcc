"""This module reads JPEG XL. imagecodecs gives only the pixels, so the boxes and the header are parsed here."""

from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from scanmend.errors import warn
from scanmend.io.formats.jpeg2000 import boxes_in
from scanmend.io.metadata.orientation import without_orientation
from scanmend.io.metadata.picture import Picture, blob_attrs, check_size, choose_page, layout
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array

CODESTREAM = b"\xff\x0a"
STRUCTURE = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd", b"Exif", b"xml ", b"free")
RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))


class ImageHeader(NamedTuple):
    height: int
    width: int
    bits: int = 8
    animated: bool = False
    lossy: bool = True
    srgb: bool = True


class BitReader:
    def __init__(self, data: bytes) -> None:
        self.rest = int.from_bytes(data, "little")

    def take(self, count: int = 1) -> int:
        value = self.rest & ((1 << count) - 1)
        self.rest = self.rest >> count
        return value

    def number(self, *choices: tuple[int, int]) -> int:
        """Read the format's U32, in which two bits choose an offset and the number of further bits to add to it."""
        offset, count = choices[self.take(2)]
        return offset + self.take(count)


def read_jpegxl(path: Location, page: int | None) -> Picture:
    data = Path(path).read_bytes()
    boxes = [(b"jxlc", data)] if data.startswith(CODESTREAM) else list(boxes_in(data))
    boxes = [(body[:4], bytes(imagecodecs.brotli_decode(body[4:]))) if k == b"brob" else (k, body) for k, body in boxes]
    found = dict(reversed(boxes))
    start = found.get(b"jxlc") or b"".join(body[4:4096] for kind, body in boxes if kind == b"jxlp")
    header = _header(BitReader(start[2:4096]))
    size = header.height * header.width
    check_size(path, (*header[:2], 1), block_bytes=3 * size * -(-header.bits // 8), plausible_pixels=40_000 * len(data))
    pixels = imagecodecs.jpegxl_decode(data)  # the way up that it is displayed
    frames = pixels if header.animated and sorted(pixels.shape[1:3]) == sorted(header[:2]) else pixels[None]
    pixels = frames[choose_page(path, len(frames), page)]
    if pixels.ndim == 3 and sorted(pixels.shape[:2]) != sorted(header[:2]):  # extra channels come as planes
        pixels = np.ascontiguousarray(np.moveaxis(pixels, 0, -1))
    if not header.srgb:
        warn(f"{path}: its colour profile cannot be read from JPEG XL, so it is not kept; assign it to the result")
    if others := sorted(kind.decode("latin-1") for kind in found if kind not in STRUCTURE):
        warn(f"{path}: its {', '.join(others)} box is not kept")
    raster = from_array(path, pixels)
    tags = found.get(b"Exif", b"")
    attrs = blob_attrs(exif=without_orientation(tags[4 + int.from_bytes(tags[:4]) :]), xmp=found.get(b"xml "))
    attrs |= layout("rgb" if raster.shape[2] in (3, 4) else "grey", raster.shape[2] if raster.shape[2] <= 4 else 1)
    attrs |= {"bits": header.bits} if pixels.dtype.kind == "u" and header.bits % 8 else {}
    return Picture(raster, attrs, lossy=header.lossy or b"jbrd" in found)


def _header(bits: BitReader) -> ImageHeader:
    """Parse the SizeHeader and ImageMetadata of ISO/IEC 18181-1, as far as the colour encoding."""
    height, width = _size(bits)
    if bits.take():
        return ImageHeader(height, width)
    animated = bool(bits.take()) and _extra_fields(bits)
    depth = _depth(bits)
    bits.take()
    for _ in range(bits.number((0, 0), (1, 0), (2, 4), (1, 12))):
        _skip_extra_channel(bits)
    return ImageHeader(height, width, depth, animated, bool(bits.take()), _is_srgb(bits))


def _size(bits: BitReader) -> tuple[int, int]:
    small = bits.take()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.number((1, 9), (1, 13), (1, 18), (1, 30))

    height = side()
    ratio = bits.take(3)
    return height, height * RATIOS[ratio - 1][0] // RATIOS[ratio - 1][1] if ratio else side()


def _extra_fields(bits: BitReader) -> bool:
    """Skip the optional fields of the header, and return whether they declare an animation."""
    bits.take(3)
    if bits.take():
        _size(bits)
    if bits.take():  # a preview's size
        sides = ((16, 0), (32, 0), (1, 5), (33, 9)) if bits.take() else ((1, 6), (65, 8), (321, 10), (1345, 12))
        bits.number(*sides)
        if not bits.take(3):
            bits.number(*sides)
    if animated := bool(bits.take()):
        bits.number((100, 0), (1000, 0), (1, 10), (1, 30))
        bits.number((1, 0), (1001, 0), (1, 8), (1, 10))
        bits.number((0, 0), (0, 3), (0, 16), (0, 32))
        bits.take()
    return animated


def _depth(bits: BitReader) -> int:
    if not bits.take():
        return bits.number((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.number((32, 0), (16, 0), (24, 0), (1, 6))
    bits.take(4)
    return depth


def _skip_extra_channel(bits: BitReader) -> None:
    if bits.take():
        return
    kind = bits.number(*ENUM)
    _depth(bits)
    bits.number((0, 0), (3, 0), (4, 0), (1, 3))
    bits.take(8 * bits.number((0, 0), (0, 4), (16, 5), (48, 10)))
    bits.take({0: 1, 2: 64}.get(kind, 0))
    if kind == 5:
        bits.number((1, 0), (0, 2), (3, 4), (19, 8))


def _is_srgb(bits: BitReader) -> bool:
    """Return whether the colours are sRGB. Linear sRGB counts too, since encoders declare that for plain numbers."""
    if bits.take():
        return True
    if bits.take():  # an ICC profile
        return False
    space = bits.number(*ENUM)
    white = bits.number(*ENUM)
    primaries = 1 if space == 1 else bits.number(*ENUM)
    return (white, primaries) == (1, 1) and not bits.take() and bits.number(*ENUM) in (8, 13)
