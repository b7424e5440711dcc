"""This module takes thumbnails and previews out of metadata, because they would still show what was removed.

Inside EXIF a picture is overwritten where it lies, since a maker note may hold offsets that nobody can correct.
"""

import io
import re
import struct
import zlib
from collections.abc import Callable, Iterator

from scanmend.io.metadata import exif, photoshop
from scanmend.io.metadata.picture import Attrs, blob, blob_attrs, blobs_in, encoded

JPEG_START = re.compile(rb".\xd8(?=\xff[\xc0\xc4\xdb\xe0-\xef\xfe])", re.DOTALL)  # some cameras change its first byte
JPEG_DATA = re.compile(rb"(?:[^\xff]++|\xff[\x00\xc4\xd0-\xd7\xda\xdd])*+\xff\xd9")
PNG = re.compile(rb"\x89PNG\r\n\x1a\n\0\0\0\rIHDR.*?(?:IEND....|\Z)", re.DOTALL)
BASE64_PICTURE = re.compile(rb"(?<=[>\"',])\s{0,99}(?:/9j/|iVBORw0KGgo)(?:[A-Za-z0-9+/=\s]|&#x?[0-9A-Fa-f]+;){100,}+")
XMP_THUMBNAILS = re.compile(rb"<(\w+:Thumbnails)(?:\s[^<>]*)?(?<!/)>.*?</\1\s*>", re.DOTALL)
IPTC_RESOURCE = 1028
IPTC_PREVIEW = b"\x1c\x02\xca"
LARGEST_TEXT = 2**26


def without_thumbnails(attrs: Attrs) -> tuple[Attrs, list[str]]:
    """Return the attributes without the pictures in them, and the names of those that had any."""
    changed: Attrs = {}
    for name, clean in BLOBS.items():
        if (data := clean(blob(attrs, name))) != blob(attrs, name):
            changed[name] = blob_attrs(data=data).get("data")
    for name, clean_all in LISTS.items():
        if (parts := clean_all(blobs_in(attrs, name))) != blobs_in(attrs, name):
            changed[name] = encoded(parts)
    return {name: value for name, value in (attrs | changed).items() if value or name not in changed}, list(changed)


def _jpegs(data: bytes) -> Iterator[tuple[int, int]]:
    """Yield the start and the end of each JPEG in the data. Of one that is cut short, only the header is taken."""
    at = 0
    while found := JPEG_START.search(data, at):
        at = end = found.end()
        markers = b""
        while data[end : end + 1] == b"\xff" and not markers.endswith(b"\xda") and len(markers) < 64:
            markers += data[end + 1 : end + 2]
            end += 2 + int.from_bytes(data[end + 2 : end + 4])
        if re.search(rb"[\xc0-\xc3].*\xda\Z", markers, re.DOTALL):
            whole = JPEG_DATA.match(data, end)
            at = whole.end() if whole else min(end, len(data))
            yield found.start(), at


def _blanked(data: bytes) -> bytes:
    """Overwrite each JPEG and PNG in any data, whether it is there as bytes or in base 64."""
    result = bytearray(b"\0" + data)
    for start, end in list(_jpegs(bytes(result))):
        result[start:end] = bytes(end - start)
    data = PNG.sub(lambda found: bytes(len(found[0])), bytes(result[1:]))
    return BASE64_PICTURE.sub(lambda found: b" " * len(found[0]), data)


def _exif(data: bytes) -> bytes:
    """Remove the second directory, which is the thumbnail's, and any preview in a maker note or a private tag."""
    if not (following := exif.next_pointer(data)):
        return _blanked(data)
    order = "<" if data[:2] == b"II" else ">"
    (offset,) = struct.unpack_from(order + "I", data, following)
    second = exif.read_directory(io.BytesIO(data), offset, order, big=False)
    spans = [
        (int(start), int(start + size))
        for starts, sizes in ((513, 514), (273, 279))
        for start, size in zip(exif.numbers(second, starts), exif.numbers(second, sizes), strict=False)
        if 0 < start < start + size < 2**32
    ]
    if not spans:
        return _blanked(data)
    result = bytearray(data)
    result[following : following + 4] = bytes(4)
    for start, end in sorted(spans, reverse=True):
        result[start:end] = bytes(end - start) if end < len(result) else b""
    tags = exif.parse(data)
    return _blanked(bytes(result) if exif.parse(bytes(result)) == tags else exif.build(tags))


def _xml(text: bytes) -> bytes:
    return BASE64_PICTURE.sub(b"", XMP_THUMBNAILS.sub(b"", text))


def _iptc(data: bytes) -> bytes:
    result = bytearray(data)
    at = 0
    while data[at : at + 1] == b"\x1c":
        size = int.from_bytes(data[at + 3 : at + 5])
        start = at + 5
        if size & 0x8000:  # the rest is the length of the size
            start += size & 0x7FFF
            size = int.from_bytes(data[at + 5 : start])
        if data.startswith(IPTC_PREVIEW, at):
            result[start : start + size] = bytes(len(data[start : start + size]))
        at = start + size
    return bytes(result)


def _photoshop(data: bytes) -> bytes:
    for number, content, whole in list(photoshop.resources(data)):
        if number in photoshop.THUMBNAILS:
            data = data.replace(whole, b"")
        elif number == IPTC_RESOURCE:
            data = data.replace(content, _iptc(content))
    return _blanked(data)


def _segments(segments: list[bytes]) -> list[bytes]:
    """Drop the JPEG segments of each marker that has a picture, which may run on through several of them."""
    joined = {each[0]: b"" for each in segments}
    for each in segments:
        joined[each[0]] += each[1:]
    plain = {marker for marker, data in joined.items() if _blanked(data) == data}
    return [each for each in segments if each[0] in plain]


def _parts(parts: list[bytes]) -> list[bytes]:
    """Drop the PNG chunks or JPEG 2000 boxes that hold a picture."""
    return [part for part in parts if _blanked(content := _content(part)) == content]


def _content(part: bytes) -> bytes:
    """Return what a chunk or a box holds. PNG's text may be compressed, and ImageMagick puts profiles there in hex."""
    keyword, _, text = part[4:].partition(b"\0")
    try:
        if part[:4] == b"zTXt":
            text = zlib.decompressobj().decompress(text[1:], LARGEST_TEXT)
        elif part[:4] == b"iTXt":
            body = text[2:].split(b"\0", 2)[2]
            text = zlib.decompressobj().decompress(body, LARGEST_TEXT) if text[0] else body
        elif part[:4] != b"tEXt":
            return part
        is_profile = keyword.lower().startswith(b"raw profile type")
        return bytes.fromhex(b"".join(text.split()[2:]).decode()) if is_profile else b">" + text
    except (zlib.error, ValueError, IndexError):
        return part


BLOBS: dict[str, Callable[[bytes], bytes]] = {
    "exif": _exif,
    "xmp": _xml,
    "extended_xmp": _xml,
    "iptc": _iptc,
    "photoshop": _photoshop,
}
LISTS: dict[str, Callable[[list[bytes]], list[bytes]]] = {
    "jpeg_segments": _segments,
    "png_chunks": _parts,
    "png_other_chunks": _parts,
    "jp2_boxes": _parts,
    "jp2_xml": lambda boxes: [_xml(box) for box in boxes],
}
