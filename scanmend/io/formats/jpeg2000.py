"""This module reads JPEG 2000 and writes it losslessly. OpenJPEG codes the pixels, and the boxes are handled here."""

import functools
import math
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import imagecodecs

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.errors import warn
from scanmend.io.metadata.picture import (
    COLOURS,
    Attrs,
    Page,
    Pages,
    Picture,
    bits_of,
    blob,
    blob_attrs,
    blobs_in,
    check_whole,
    choose_pages,
    encoded,
    layout,
    model_of,
)
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array
from scanmend.rect import Rect

SIGNATURE = b"\0\0\0\x0cjP  \r\n\x87\n"
CODESTREAM = b"\xff\x4f\xff\x51"
UUIDS = {
    "xmp": bytes.fromhex("be7acfcb97a942e89c71999491e3afac"),
    "iptc": bytes.fromhex("33c7a4d2b81d4723a0baf1a3e097ad38"),
    "exif": b"JpgTiffExif->JP2",
}
# These boxes say how the old file's pixels were stored. Any other box is carried over to the output.
STRUCTURE = {b"jP  ", b"ftyp", b"rreq", b"ihdr", b"bpcc", b"colr", b"pclr", b"cmap", b"cdef", b"resc", b"resd", b"jp2c"}
STRUCTURE |= {b"jpch", b"jplh", b"ftbl", b"mdat", b"free", b"cidx", b"fidx", b"iptr", b"phix", b"xml "}
SIGNED = {b"chck", b"jumb"}  # signatures, which would be wrong in a restored file
SPACES = {"cmyk": 12, "rgb": 16, "grey": 17}
TILE_HEADER = re.compile(rb"\xff\x90\0\x0a(..)", re.DOTALL)  # with the number of the tile
SYCC = 18  # which is decoded to sRGB
FIRST_TILE = b"\xff\x90"
COMMENT = b"\xff\x64"
ENCODERS = re.compile(rb"Creat(ed by|or)|Kakadu|Kdu-|OpenJPH|Lavc")  # their comments are of the old file's bytes
PREMULTIPLIED = 2  # a kind of channel
COMMENT_BYTES = 40  # with which OpenJPEG names itself in a codestream


class Lossy:
    """This is true if a codestream has lost detail. Only a mask's reader asks, so it is worked out on demand.

    With the reversible wavelet, nothing says so. But a lossless codestream is no smaller than its picture is when that
    is coded again without loss, with the same wavelet levels and colour transform.
    """

    def __init__(self, stream: bytes, raster: Raster, bits: int) -> None:
        self.style = stream[: 2**16].partition(b"\xff\x52")[2][:12]
        self.size = len(stream)
        self.raster = raster
        self.bits = bits

    def __bool__(self) -> bool:
        return self._answer

    @functools.cached_property
    def _answer(self) -> bool:
        transformed, levels, is_reversible = struct.unpack(">6xBB3xB", self.style.ljust(12, b"\0"))
        if not is_reversible:
            return True
        pixels = self.raster.read(Rect.of(self.raster.shape))
        again = _codestream(pixels, self.bits, resolutions=levels + 1, mct=bool(transformed))
        # Encoders differ a little, so a slight saving counts only beside faint ringing, one step from black or white.
        rings = pixels.max() > 1 and any((pixels == level).any() for level in (1, 2**self.bits - 2))
        return self.size + COMMENT_BYTES < (0.995 if rings else 0.9) * len(again)


def read_jpeg2000(path: Location, page: Page) -> Pages:
    choose_pages(path, 1, page)
    data = Path(path).read_bytes()
    boxes = [(b"jp2c", data)] if data.startswith(CODESTREAM) else list(boxes_in(data))
    found = dict(reversed(boxes))
    if b"jp2c" not in found:
        raise ValueError("it has no codestream")
    right, bottom, left, top, width, height, x, y, channels, depth = struct.unpack_from(">8IHB", found[b"jp2c"], 8)
    shape = (bottom - top, right - left, channels)
    bits = depth % 128 + 1
    check_whole(path, shape, -(-bits // 8))
    _check_tiles(
        found[b"jp2c"], math.ceil((right - x) / (width or 1)) * math.ceil((bottom - y) / (height or 1)), channels
    )
    colour = found.get(b"colr", b"\0")
    icc, space = (colour[3:], 0) if colour[0] in (2, 3) else (b"", int.from_bytes(colour[3:7]))
    # Given the whole file, the decoder would convert the colours to sRGB by the profile.
    is_bare = icc and b"pclr" not in found
    pixels = imagecodecs.jpeg2k_decode(found[b"jp2c"] if is_bare else data, planar=False)
    roles = sorted(
        (kind, colour, index) for index, kind, colour in struct.iter_unpack(">3H", found.get(b"cdef", b"")[2:])
    )
    if is_bare and (order := [index for *_, index in roles]) != sorted(order) == list(range(channels)):
        pixels = pixels[..., order]
    raster = from_array(path, pixels)
    cmyk = raster.shape[2] >= 4 and (space == SPACES["cmyk"] or icc[16:20] == b"CMYK")
    attrs = layout("cmyk" if cmyk else "rgb" if raster.shape[2] > 2 else "grey", raster.shape[2]) | blob_attrs(icc=icc)
    attrs |= {"bits": bits} if bits % 8 and b"pclr" not in found else {}
    attrs |= {"extra_samples": [1]} if any(kind == PREMULTIPLIED for kind, *_ in roles) else {}
    for kind, body in boxes:
        if kind == b"uuid":
            attrs |= blob_attrs(
                **{name: body[16:].removeprefix(b"Exif\0\0") for name, uuid in UUIDS.items() if body[:16] == uuid}
            )
        elif kind == b"xml ":
            attrs.setdefault("jp2_xml", []).append(blob_attrs(box=body + b" " * (not body))["box"])
    if sizes := found.get(b"resc") or found.get(b"resd"):
        y, y_denominator, x, x_denominator, y_power, x_power = struct.unpack(">4H2b", sizes)
        if x and y and x_denominator and y_denominator:
            attrs["resolution"] = [
                x / x_denominator * 10.0 ** (x_power - 2),
                y / y_denominator * 10.0 ** (y_power - 2),
                "cm",
            ]
    if found.keys() & SIGNED or sum(kind == b"jp2c" for kind, _ in boxes) > 1:
        warn(f"{path}: only its first picture is read; further codestreams, signatures and credentials are not kept")
    _warn_of_losses(path, found, space)
    others = [kind + body for kind, body in boxes if kind not in STRUCTURE | SIGNED]
    others = [box for box in others if box[:4] != b"uuid" or box[4:20] not in UUIDS.values()]
    picture = Picture(raster, attrs, b"pclr" not in found and Lossy(found[b"jp2c"], raster, bits))
    return Pages.of([picture.revised(jp2_boxes=encoded(others))])


def _check_tiles(stream: bytes, count: int, channels: int) -> None:
    """Refuse a codestream that lacks any of its tiles. OpenJPEG would make room for them all, and leave those black."""
    found = set(TILE_HEADER.findall(stream))
    if len(found) < count or len(stream) < count * channels:
        raise ValueError(f"it is corrupt or cut short, and lacks some of its {count:,} tiles")


def _warn_of_losses(path: Location, found: dict[bytes, bytes], space: int) -> None:
    lost = [f"colour space number {space}"] if space not in (0, SYCC, *SPACES.values()) else []
    if b"resc" in found and found.get(b"resd", found[b"resc"]) != found[b"resc"]:
        lost.append("resolution for display")
    stream = found[b"jp2c"]
    at = 2
    while at < len(stream) and not stream.startswith(FIRST_TILE, at):
        end = at + 2 + int.from_bytes(stream[at + 2 : at + 4])
        if stream.startswith(COMMENT, at) and not ENCODERS.match(stream[at + 6 : end]):
            lost.append("comment")
        at = end
    if lost:
        warn(f"{path}: not kept: its {', '.join(dict.fromkeys(lost))}")


def boxes_in(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the type and the body of each box, looking inside the header and resolution boxes."""
    at = 0
    while at + 8 <= len(data):
        (size, kind) = struct.unpack_from(">I4s", data, at)
        head = 8
        size, head = (struct.unpack_from(">Q", data, at + 8)[0], 16) if size == 1 else (size or len(data) - at, head)
        if size < head or at + size > len(data):
            raise ValueError("the file is cut short")
        body = data[at + head : at + size]
        at = at + size
        yield from boxes_in(body) if kind in (b"jp2h", b"res ") else [(kind, body)]


def write_jpeg2000(levels: Sequence[Raster], attrs: Attrs, path: Path) -> None:
    (height, width, channels) = levels[0].shape
    dtype = levels[0].dtype
    bits = bits_of(attrs, dtype)
    model = model_of(attrs, channels)
    stream = _codestream(levels[0].read(Rect.of((height, width))), bits)
    header = _box(
        b"ihdr", struct.pack(">IIHBBBB", height, width, channels, bits - 1 + 128 * (dtype.kind == "i"), 7, 0, 0)
    )
    header += _box(
        b"colr", b"\2\0\0" + blob(attrs, "icc") if "icc" in attrs else struct.pack(">3BI", 1, 0, 0, SPACES[model])
    )
    if channels > COLOURS[model]:
        roles = [(c, 0, c + 1) if c < COLOURS[model] else (c, 1, 0) for c in range(channels)]
        header += _box(b"cdef", struct.pack(">H", channels) + b"".join(struct.pack(">3H", *role) for role in roles))
    x, y, unit = attrs.get("resolution", (0, 0, "none"))
    if unit != "none":
        denominator = 254 if unit == "inch" else 100  # so that whole numbers to the inch stay exact
        shifts = [math.floor(math.log10(65535 / size)) for size in (y, x)]
        sizes = (
            round(y * 10 ** shifts[0]),
            denominator,
            round(x * 10 ** shifts[1]),
            denominator,
            4 - shifts[0],
            4 - shifts[1],
        )
        header += _box(b"res ", _box(b"resc", struct.pack(">4H2b", *sizes)))
    boxes = [_box(b"ftyp", b"jp2 \0\0\0\0jp2 "), _box(b"jp2h", header)]
    boxes += [_box(b"uuid", uuid + blob(attrs, name)) for name, uuid in UUIDS.items() if name in attrs]
    boxes += [_box(b"xml ", body) for body in blobs_in(attrs, "jp2_xml")]
    boxes += [_box(box[:4], box[4:]) for box in blobs_in(attrs, "jp2_boxes")]
    path.write_bytes(b"".join([SIGNATURE, *boxes, _box(b"jp2c", stream)]))


def _codestream(pixels: Pixels, bits: int, **options: Any) -> bytes:
    options |= {"level": 0, "codecformat": "j2k", "reversible": True, "planar": False}
    return bytes(imagecodecs.jpeg2k_encode(pixels, bitspersample=bits, **options))


def _box(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body) + 8 if len(body) < 2**32 - 8 else 0, kind) + body
