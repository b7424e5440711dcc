"""This module reads WebP, and writes it losslessly."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence, WebPImagePlugin

from scanmend.engine.rasters import Raster
from scanmend.errors import warn
from scanmend.io.formats.frames import chosen_frames
from scanmend.io.metadata.picture import (
    Attrs,
    Page,
    Pages,
    Picture,
    blob,
    blob_attrs,
    check_whole,
    choose_pages,
    layout,
)
from scanmend.io.storage.location import Location
from scanmend.rect import Rect

HANDLED = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")
LOSSY_FRAME = re.compile(rb"VP8 .{7}\x9d\x01\x2a", re.DOTALL)


def read_webp(path: Location, page: Page) -> Pages:
    data = Path(path).read_bytes()
    if data[12:16] == b"VP8X":  # the canvas may be far larger than any frame
        height, width = size_of(data)
        check_whole(path, (height, width, 4))
    with WebPImagePlugin.WebPImageFile(path) as image:
        chosen = choose_pages(path, image.n_frames, page)
        check_whole(path, (image.height, image.width, 4), frames=chosen.stop)
        rasters = chosen_frames(path, map(np.array, ImageSequence.Iterator(image)), chosen)
        info = image.info
    if lost := sorted({kind.decode("latin-1") for kind, _ in _chunks(data) if kind not in HANDLED}):
        warn(f"{path}: its {', '.join(lost)} chunk is not kept")
    attrs = blob_attrs(
        icc=info.get("icc_profile"), exif=info.get("exif", b"").removeprefix(b"Exif\0\0"), xmp=info.get("xmp")
    )
    lossy = bool(LOSSY_FRAME.search(data))
    return Pages.of([Picture(raster, attrs | layout("rgb", raster.shape[2]), lossy) for raster in rasters])


def size_of(data: bytes) -> list[int]:
    """Return the height and the width that a WebP's header claims."""
    if data[12:16] == b"VP8X":
        return [int.from_bytes(data[at : at + 3], "little") + 1 for at in (27, 24)]
    if data[12:16] == b"VP8L":
        return [(int.from_bytes(data[21:25], "little") >> shift) % 2**14 + 1 for shift in (14, 0)]
    return [int.from_bytes(data[at : at + 2], "little") % 2**14 for at in (28, 26)]


def write_webp(levels: Sequence[Raster], attrs: Attrs, path: Path) -> None:
    blobs = {"icc_profile": blob(attrs, "icc"), "exif": blob(attrs, "exif"), "xmp": blob(attrs, "xmp")}
    Image.fromarray(levels[0].read(Rect.of(levels[0].shape))).save(path, "WEBP", lossless=True, exact=True, **blobs)
    if levels[0].shape[2] == 4:
        path.write_bytes(_with_alpha_flag(bytearray(path.read_bytes())))


def _with_alpha_flag(data: bytearray) -> bytearray:
    """Set the flags that declare alpha. The encoder clears them for an opaque picture, but stores its alpha."""
    for kind, at in _chunks(data):
        if kind in (b"VP8X", b"VP8L"):
            data[at + (8 if kind == b"VP8X" else 12)] |= 0x10
    return data


def _chunks(data: bytes | bytearray) -> Iterator[tuple[bytes, int]]:
    """Yield the type and the offset of each RIFF chunk."""
    at = 12
    while at + 8 <= min(len(data), 8 + int.from_bytes(data[4:8], "little")):
        yield bytes(data[at : at + 4]), at
        size = int.from_bytes(data[at + 4 : at + 8], "little")
        at += 8 + size + size % 2
