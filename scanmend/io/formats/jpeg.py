"""JPEG. It is the one lossy output."""

import io
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import imagecodecs
from PIL import Image

from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import Attrs, Picture, blob, check_size, choose_page, model_of, texts
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import held, streamed
from scanmend.rasters import Raster
from scanmend.rect import Rect

# The marker and the prefix of each segment that holds one blob.
SEGMENTS = {
    "exif": (0xE1, b"Exif\0\0"),
    "xmp": (0xE1, b"http://ns.adobe.com/xap/1.0/\0"),
    "photoshop": (0xED, b"Photoshop 3.0\0"),
    "comment": (0xFE, b""),
}
LARGEST_BLOB = 65_500
IPTC_RESOURCE = b"8BIM\x04\x04"
FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def read_jpeg(path: Location, page: int | None) -> Picture:
    choose_page(path, 1, page)
    with Path(path).open("rb") as file:
        segments = list(_segments(file))
    marker, header = next((each for each in segments if each[0] in FRAMES), (0, b""))
    if not marker:
        raise ValueError("it has no frame header")
    bits, height, width, channels = struct.unpack_from(">BHHB", header)
    streams, plausible = marker in (0xC0, 0xC1) and bits == 8, 2048 * Path(path).stat().st_size  # a bit for each block
    check_size(
        path,
        (height, width, channels),
        block_bytes=0 if streams else 2 * height * width * channels,
        plausible_pixels=plausible,
    )
    usual = bits == 8 and marker != 0xC3
    raster = streamed(path) if usual else held(path, imagecodecs.jpeg8_decode(Path(path).read_bytes()))
    attrs = _metadata(segments) | {"model": {1: "grey", 4: "cmyk"}.get(channels, "rgb")}
    return Picture(raster, attrs | ({"bits": bits} if bits % 8 else {}), lossy=True)


def _segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Up to the first scan."""
    file.seek(2)
    while byte := file.read(1):
        if byte == b"\xff" and (marker := file.read(1)) not in (b"", b"\0"):
            if marker == b"\xda":
                return
            if marker == b"\xff":
                file.seek(-1, io.SEEK_CUR)
            else:
                yield marker[0], file.read(max(int.from_bytes(file.read(2)) - 2, 0))
    raise ValueError("the file is cut short")


def _metadata(segments: list[tuple[int, bytes]]) -> Attrs:
    def bodies(marker: int, prefix: bytes) -> list[bytes]:
        return [data[len(prefix) :] for kind, data in segments if kind == marker and data.startswith(prefix)]

    blobs = {
        name: b"".join(bodies(*where)[: 1 if name in ("exif", "xmp") else None]) for name, where in SEGMENTS.items()
    }
    blobs["extended_xmp"] = b"".join(body[40:] for body in bodies(0xE1, b"http://ns.adobe.com/xmp/extension/\0"))
    blobs["icc"] = b"".join(part[2:] for part in sorted(bodies(0xE2, b"ICC_PROFILE\0")))
    if resource := blobs["photoshop"].partition(IPTC_RESOURCE)[2]:
        start = (resource[0] + 2) // 2 * 2 + 4  # past its padded name and its size
        blobs["iptc"] = resource[start : start + int.from_bytes(resource[start - 4 : start])]
    resolution = exif.resolution(exif.parse(blobs["exif"]))
    for jfif in bodies(0xE0, b"JFIF\0"):
        unit, x, y = struct.unpack_from(">BHH", jfif, 2)
        resolution = [x, y, "inch" if unit == 1 else "cm"] if unit in (1, 2) and x and y else resolution
    return texts(**blobs) | ({"resolution": resolution} if resolution else {})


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
    extra = b"".join(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in bodies)
    *sizes, unit = attrs.get("resolution", (0, 0, "none"))
    dpi = tuple(min(round(size * {"none": 0, "inch": 1, "cm": 2.54}[unit]), 65535) for size in sizes)
    image = Image.frombytes(mode, (width, height), levels[0].read(Rect.of((height, width))).tobytes())
    image.save(path, "JPEG", quality=97, subsampling=0, dpi=dpi, icc_profile=blob(attrs, "icc"), extra=extra)
