"""This module reads JPEG XL. imagecodecs gives only the pixels, so the boxes and the header are parsed here."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from scanmend.errors import warn
from scanmend.io.formats.frames import chosen_frames
from scanmend.io.formats.jpeg2000 import boxes_in
from scanmend.io.formats.matte import without_matte
from scanmend.io.metadata.orientation import without_orientation
from scanmend.io.metadata.picture import Page, Pages, Picture, blob_attrs, check_whole, choose_pages, layout, white_of
from scanmend.io.storage.location import Location

CODESTREAM = b"\xff\x0a"
STRUCTURE = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd", b"Exif", b"xml ", b"free")
RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
LARGEST_BOX = 2**25
# These are kinds of extra channel, of which the last is not the format's own.
ALPHA, SPOT_COLOUR, BLACK, MOSAIC, PREMULTIPLIED = 0, 2, 4, 5, -1


class ImageHeader(NamedTuple):
    height: int
    width: int
    bits: int = 8
    has_preview: bool = False
    animated: bool = False
    extra: tuple[int, ...] = ()  # the kind of each extra channel
    lossy: bool = True
    grey: bool = False
    space: str = "sRGB"  # or "linear" for linear sRGB, "ICC" for a profile, or "other"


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


def read_jpegxl(path: Location, page: Page) -> Pages:
    data = Path(path).read_bytes()
    found = {body[:4] if kind == b"brob" else kind: (kind, body) for kind, body in reversed(_boxes(data))}
    tags, xmp = (_unpacked(*found.get(kind, (kind, b""))) for kind in (b"Exif", b"xml "))
    header = header_of(data)
    if header.lossy and header.space == "ICC":  # the decoder would give linear light, with too few bits for that
        raise ValueError("it is lossy JPEG XL with an ICC profile; convert it with djxl, which manages its colours")
    if BLACK in header.extra:
        raise ValueError("it is JPEG XL in CMYK, whose black the decoder leaves out; convert it to TIFF first")
    colours = 1 if header.grey else 3
    alphas = [kind for kind in header.extra if kind in (ALPHA, PREMULTIPLIED)][:1]
    shape = (header.height, header.width, colours + len(header.extra))
    check_whole(path, shape, math.ceil(header.bits / 8))
    count = _count_frames(data) if header.animated else 1
    check_whole(path, shape, math.ceil(header.bits / 8), count)
    chosen = choose_pages(path, count, page)
    pixels = imagecodecs.jpegxl_decode(data)  # the way up that it is displayed
    if header.grey and header.extra and not alphas:  # only these extra channels are decoded, and come as planes
        pixels = np.ascontiguousarray(np.moveaxis(pixels, -3, -1))
    rasters = chosen_frames(path, pixels if count > 1 else [pixels], chosen)
    if lost := shape[2] - rasters[0].shape[2]:
        warn(f"{path}: {lost} of its extra channels cannot be read from JPEG XL, and are not kept")
    if header.space in ("ICC", "other"):
        warn(f"{path}: its colour profile cannot be read from JPEG XL, so it is not kept; assign it to the result")
    if others := sorted(kind.decode("latin-1") for kind in found if kind not in STRUCTURE):
        warn(f"{path}: its {', '.join(others)} box is not kept")
    attrs = blob_attrs(exif=without_orientation(tags[4 + int.from_bytes(tags[:4]) :]), xmp=xmp)
    attrs |= layout("grey" if header.grey else "rgb", colours + len(alphas))
    attrs |= {"bits": header.bits} if pixels.dtype.kind == "u" and header.bits % 8 else {}
    attrs |= blob_attrs(icc=_linear_profile(header.grey)) if header.space == "linear" else {}
    if alphas == [PREMULTIPLIED]:
        rasters = [without_matte(raster, [0] * colours, white_of(Picture(raster, attrs))) for raster in rasters]
    pictures = [Picture(raster, attrs, lossy=header.lossy or b"jbrd" in found) for raster in rasters]
    return Pages.of([picture.revised(has_reduced_copies=header.has_preview or None) for picture in pictures])


def _boxes(data: bytes) -> list[tuple[bytes, bytes]]:
    return [(b"jxlc", data)] if data.startswith(CODESTREAM) else list(boxes_in(data))


def _unpacked(kind: bytes, body: bytes) -> bytes:
    """Return the content of a box, which may be compressed with Brotli."""
    try:
        return bytes(imagecodecs.brotli_decode(body[4:], out=LARGEST_BOX)) if kind == b"brob" else body
    except imagecodecs.BrotliError:
        raise ValueError(f"its metadata is corrupt, or over the limit of {LARGEST_BOX:,} bytes") from None


def _count_frames(data: bytes) -> int:
    """Count an animation's frames without decoding one. imagecodecs tells their number only in an error."""
    one = imagecodecs.jpegxl_decode(data, 2**31)  # this skips every frame, and fails if the last is not there
    try:
        imagecodecs.jpegxl_decode(data, out=np.empty(0, one.dtype))
    except ValueError as error:
        if shapes := re.findall(r"\((\d+(?:, \d+)+)\)", str(error)):
            return math.prod(map(int, shapes[-1].split(","))) // int(one.size)
    raise ValueError("its frames cannot be counted")


def _linear_profile(grey: bool) -> bytes:
    """Make an ICC profile of sRGB's primaries in linear light. It has no date, so it is always the same."""
    primaries = None if grey else (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
    profile = imagecodecs.cms_profile(
        "gray" if grey else "rgb", whitepoint=(0.3127, 0.329), primaries=primaries, gamma=1.0
    )
    return profile[:24] + bytes(12) + profile[36:]


def header_of(data: bytes) -> ImageHeader:
    """Parse the SizeHeader and ImageMetadata of ISO/IEC 18181-1, as far as the colour encoding."""
    boxes = _boxes(data)
    start = dict(boxes).get(b"jxlc") or b"".join(body[4:4096] for kind, body in boxes if kind == b"jxlp")
    bits = BitReader(start[2:4096])
    height, width = _size(bits)
    if bits.take():
        return ImageHeader(height, width)
    has_preview, animated = _extra_fields(bits) if bits.take() else (False, False)
    depth = _depth(bits)
    bits.take()
    extra = tuple(_extra_channel(bits) for _ in range(bits.number((0, 0), (1, 0), (2, 4), (1, 12))))
    return ImageHeader(height, width, depth, has_preview, animated, extra, bool(bits.take()), *_colour_encoding(bits))


def _size(bits: BitReader) -> tuple[int, int]:
    small = bits.take()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.number((1, 9), (1, 13), (1, 18), (1, 30))

    height = side()
    ratio = bits.take(3)
    return height, height * RATIOS[ratio - 1][0] // RATIOS[ratio - 1][1] if ratio else side()


def _extra_fields(bits: BitReader) -> tuple[bool, bool]:
    """Skip the optional fields of the header, and return whether they declare a preview, and an animation."""
    bits.take(3)
    if bits.take():
        _size(bits)
    if has_preview := bool(bits.take()):
        sides = ((16, 0), (32, 0), (1, 5), (33, 9)) if bits.take() else ((1, 6), (65, 8), (321, 10), (1345, 12))
        bits.number(*sides)
        if not bits.take(3):
            bits.number(*sides)
    if animated := bool(bits.take()):
        bits.number((100, 0), (1000, 0), (1, 10), (1, 30))
        bits.number((1, 0), (1001, 0), (1, 8), (1, 10))
        bits.number((0, 0), (0, 3), (0, 16), (0, 32))
        bits.take()
    return has_preview, animated


def _depth(bits: BitReader) -> int:
    if not bits.take():
        return bits.number((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.number((32, 0), (16, 0), (24, 0), (1, 6))
    bits.take(4)
    return depth


def _extra_channel(bits: BitReader) -> int:
    """Return the kind of an extra channel, and skip the rest of its description."""
    if bits.take():
        return ALPHA
    kind = bits.number(*ENUM)
    _depth(bits)
    bits.number((0, 0), (3, 0), (4, 0), (1, 3))
    bits.take(8 * bits.number((0, 0), (0, 4), (16, 5), (48, 10)))
    if kind == SPOT_COLOUR:
        bits.take(64)
    if kind == MOSAIC:
        bits.number((1, 0), (0, 2), (3, 4), (19, 8))
    return PREMULTIPLIED if kind == ALPHA and bits.take() else kind


def _colour_encoding(bits: BitReader) -> tuple[bool, str]:
    """Return whether the picture is grey, and its colour space as `ImageHeader` names it."""
    if bits.take():
        return False, "sRGB"
    has_profile = bits.take()
    grey = bits.number(*ENUM) == 1
    if has_profile:
        return grey, "ICC"
    is_like_srgb = bits.number(*ENUM) == 1 and (grey or bits.number(*ENUM) == 1) and not bits.take()
    return grey, {8: "linear", 13: "sRGB"}.get(bits.number(*ENUM), "other") if is_like_srgb else "other"
