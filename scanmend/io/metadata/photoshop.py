"""This module parses Photoshop's image resources, which PSD, TIFF and JPEG files all carry."""

import struct
from collections.abc import Iterator

# These resources name the channels that follow the colours.
NAMES = 1006
UNICODE_NAMES = 1045

THUMBNAILS = (1033, 1036)


def resources(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each resource's number, its content, and its whole encoded form."""
    at = 0
    while at + 12 <= len(data) and (start := at + 6 + (data[at + 6] + 2) // 2 * 2 + 4) <= len(data):
        size = int.from_bytes(data[start - 4 : start])
        end = start + size + size % 2
        yield struct.unpack_from(">H", data, at + 4)[0], data[start : start + size], data[at:end]
        at = end


def channel_names(data: bytes) -> list[str]:
    """Return the names of the channels that follow the colours, such as saved selections."""
    found = {number: content for number, content, _ in resources(data)}
    wide = UNICODE_NAMES in found
    text = found.get(UNICODE_NAMES if wide else NAMES, b"")
    names = []
    (head, unit) = (4, 2) if wide else (1, 1)
    while len(text) >= head:
        end = head + unit * int.from_bytes(text[:head])
        names.append(text[head:end].decode("utf-16-be" if wide else "mac-roman", "replace").rstrip("\0"))
        text = text[end:]
    return names
