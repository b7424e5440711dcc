"""This module reads and writes JPEG, the only lossy output format."""

import io
import mmap
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import imagecodecs
from PIL import Image

from scanmend.engine.rasters import Raster
from scanmend.errors import warn
from scanmend.io.formats.libvips import from_stream
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import (
    Attrs,
    Page,
    Pages,
    Picture,
    blob,
    blob_attrs,
    blobs_in,
    check_size,
    choose_pages,
    encoded,
    model_of,
)
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array
from scanmend.rect import Rect

# These are the marker and the prefix of each segment that holds one kind of metadata.
SEGMENTS = {
    "exif": (0xE1, b"Exif\0\0"),
    "xmp": (0xE1, b"http://ns.adobe.com/xap/1.0/\0"),
    "photoshop": (0xED, b"Photoshop 3.0\0"),
    "comment": (0xFE, b""),
}
LARGEST_BLOB = 65_500
IPTC_RESOURCE = b"8BIM\x04\x04"
JFIF = (0xE0, b"JFIF\0")
ADOBE = (0xEE, b"Adobe")
PICTURES = (0xE2, b"MPF\0")
ICC = (0xE2, b"ICC_PROFILE\0")
EXTENDED_XMP = (0xE1, b"http://ns.adobe.com/xmp/extension/\0")
# These segments describe the old file's bytes, so they would be wrong in a restored one.
OUTDATED = {
    (0xE0, b"JFXX\0"): "thumbnail",
    (0xE2, b"urn:iso:std:iso:ts:21496"): "gain map's description",
    (0xEB, b"JP"): "content credentials or JPEG XT layer",
}
APPLICATIONS = range(0xE0, 0xF0)
SCAN = 0xDA
Segments = list[tuple[int, bytes]]
FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def read_jpeg(path: Location, page: Page) -> Pages:
    choose_pages(path, 1, page)
    with Path(path).open("rb") as file:
        segments = list(_segments(file))
        start = file.tell()
    marker, header = next((each for each in segments if each[0] in FRAMES), (0, b""))
    if not marker:
        raise ValueError("it has no frame header")
    bits, height, width, channels = struct.unpack_from(">BHHB", header)
    streams = marker in (0xC0, 0xC1) and bits == 8
    plausible = 2048 * Path(path).stat().st_size  # JPEG spends at least one bit on each block of pixels
    check_size(
        path,
        (height, width, channels),
        block_bytes=0 if streams else 2 * height * width * channels,
        plausible_pixels=plausible,
    )
    if bits == 8 and marker != 0xC3:
        raster = _decoded(path, _plain_header(segments, marker, channels), start)
    else:
        raster = from_array(path, imagecodecs.jpeg8_decode(Path(path).read_bytes()))
    attrs = _metadata(segments) | {"model": {1: "grey", 4: "cmyk"}.get(channels, "rgb")}
    picture = Picture(raster, attrs | ({"bits": bits} if bits % 8 else {}), lossy=True)
    if attrs.get("resolution") in ([72, 72, "inch"], [96, 96, "inch"]):  # what programs put in JFIF unasked
        picture = picture.revised(resolution=exif.resolution(exif.parse(blob(attrs, "exif"))))
    _warn_of_losses(path, segments, start)
    known = (*SEGMENTS.values(), JFIF, ADOBE, PICTURES, ICC, EXTENDED_XMP, *OUTDATED)
    others = [each for each in segments if each[0] in APPLICATIONS and not any(_is(each, kind) for kind in known)]
    kept = [bytes([kind]) + body for kind, body in others if body.strip(b"\0")]
    return Pages.of([picture.revised(jpeg_segments=encoded(kept))])


def _is(segment: tuple[int, bytes], kind: tuple[int, bytes]) -> bool:
    return segment[0] == kind[0] and segment[1].startswith(kind[1])


def _packed(segments: Segments) -> bytes:
    return b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)


def _segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield the marker and body of each segment up to the header of the first scan, skipping any junk between."""
    file.seek(2)
    while byte := file.read(1):
        if byte == b"\xff" and (marker := file.read(1)) >= b"\xc0" and not b"\xd0" <= marker <= b"\xd9":
            if marker == b"\xff":
                file.seek(-1, io.SEEK_CUR)
                continue
            yield marker[0], file.read(max(int.from_bytes(file.read(2)) - 2, 0))
            if marker[0] == SCAN:
                return
    raise ValueError("the file is cut short")


def _plain_header(segments: Segments, frame: int, channels: int) -> bytes:
    """Rebuild the header from the segments that decide the pixels, with odd values replaced as libjpeg would.

    A warning from the decoder then means damaged pixels, and never a quirk of the header.
    """
    plain: Segments = []
    for marker, body in segments:
        if _is((marker, body), JFIF) and len(body) >= 14:
            plain.append((marker, JFIF[1] + b"\1\1\0\0\1\0\1\0\0"))
        elif _is((marker, body), ADOBE) and len(body) >= 12:
            plain.append((marker, body[:11] + bytes([body[11] and (2 if channels == 4 else 1)])))
        elif marker == SCAN and frame in (0xC0, 0xC1):
            plain.append((marker, body[:-3] + b"\0\x3f\0"))
        elif marker < APPLICATIONS[0]:
            plain.append((marker, body))
    return b"\xff\xd8" + _packed(plain)


def _decoded(path: Location, header: bytes, start: int) -> Raster:
    with Path(path).open("rb") as file:

        def parts() -> Iterator[bytes]:
            yield header
            file.seek(start)
            yield from iter(lambda: file.read(2**20), b"")

        try:
            return from_stream(path, parts(), "jpeg")
        except ValueError as error:
            # Bytes left over before a marker are a sign of damage, unless they are zeros, which are padding.
            # libvips keeps the messages of all files together, so there may be several.
            extra = re.findall(r"(\d+) extraneous bytes before marker 0x(\w\w)", str(error))
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                if all(data.find(bytes(int(size)) + bytes.fromhex(f"ff{marker}"), start) < 0 for size, marker in extra):
                    raise
        return from_stream(path, parts(), "jpeg", strict=False)


def _warn_of_losses(path: Location, segments: Segments, start: int) -> None:
    lost = [words for kind, words in OUTDATED.items() if any(_is(each, kind) for each in segments)]
    for name in ("exif", "xmp"):
        if len({each for each in segments if _is(each, SEGMENTS[name])}) > 1:
            lost.append(f"further {name.upper()} segments")
    for jfif in (body[7:].ljust(7, b"\0") for marker, body in segments if _is((marker, body), JFIF)):
        unit, x, y, thumbnail = struct.unpack_from(">BHHH", jfif)
        lost += ["thumbnail"] * bool(thumbnail) + [f"pixel shape of {x}:{y}"] * bool(not unit and x and y and x != y)
    with Path(path).open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = data.find(b"\xff\xd9", start) + 2
        if end > start and len(data[end : end + 2**16].strip(b"\0\xff\r\n ")) > 16:
            further = any(_is(each, PICTURES) for each in segments)
            lost.append(
                "further frames or gain map (MPO)" if further else f"{len(data) - end:,} bytes after the picture"
            )
    if lost:
        warn(f"{path}: only its main picture is read; not kept: its {', '.join(lost)}")


def _metadata(segments: list[tuple[int, bytes]]) -> Attrs:
    def bodies(marker: int, prefix: bytes) -> list[bytes]:
        return [data[len(prefix) :] for kind, data in segments if kind == marker and data.startswith(prefix)]

    blobs = {
        name: b"".join(bodies(*where)[: 1 if name in ("exif", "xmp") else None]) for name, where in SEGMENTS.items()
    }
    blobs["extended_xmp"] = b"".join(body[40:] for body in bodies(*EXTENDED_XMP))
    blobs["icc"] = b"".join(part[2:] for part in sorted(bodies(*ICC)))
    if resource := blobs["photoshop"].partition(IPTC_RESOURCE)[2]:
        start = (resource[0] + 2) // 2 * 2 + 4  # past its padded name and its size
        blobs["iptc"] = resource[start : start + int.from_bytes(resource[start - 4 : start])]
    resolution = exif.resolution(exif.parse(blobs["exif"]))
    for jfif in bodies(*JFIF):
        unit, x, y = struct.unpack_from(">BHH", jfif.ljust(7, b"\0"), 2)
        resolution = [x, y, "inch" if unit == 1 else "cm"] if unit in (1, 2) and x and y else resolution
    return blob_attrs(**blobs) | ({"resolution": resolution} if resolution else {})


def write_jpeg(levels: Sequence[Raster], attrs: Attrs, path: Path) -> None:
    height, width, channels = levels[0].shape
    mode = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[model_of(attrs, channels)]
    blobs = {name: blob(attrs, name) for name in SEGMENTS}
    if (iptc := blob(attrs, "iptc")) and IPTC_RESOURCE not in blobs["photoshop"]:
        blobs["photoshop"] += IPTC_RESOURCE + struct.pack(">HI", 0, len(iptc)) + iptc + b"\0" * (len(iptc) % 2)
    bodies = [
        (marker, prefix + blobs[name])
        for name, (marker, prefix) in SEGMENTS.items()
        if 0 < len(blobs[name]) <= LARGEST_BLOB
    ]
    extra = _packed(bodies + [(data[0], data[1:]) for data in blobs_in(attrs, "jpeg_segments")])
    *sizes, unit = attrs.get("resolution", (0, 0, "none"))
    dpi = tuple(min(round(size * {"none": 0, "inch": 1, "cm": 2.54}[unit]), 65535) for size in sizes)
    image = Image.frombytes(mode, (width, height), levels[0].read(Rect.of((height, width))).tobytes())
    image.save(path, "JPEG", quality=97, subsampling=0, dpi=dpi, icc_profile=blob(attrs, "icc"), extra=extra)
