"""This module finds Photoshop's layers in a TIFF. Their numbers may be little-endian, which psd-tools cannot read."""

import io
import struct
from collections.abc import Iterator
from typing import Any

from scanmend.io.formats.psd import Encoding, Layer
from scanmend.rect import Rect

LAYERS = (b"Layr", b"Lr16", b"Lr32")
# In the large form, these blocks have lengths of eight bytes.
LONG_BLOCKS = (*LAYERS, b"LMsk", b"Mt16", b"Mt32", b"Mtrn", b"Alph", b"FMsk", b"lnk2", b"FEid", b"FXid", b"PxSD")


class Fields(io.BytesIO):
    """This reads the fields of a section, one after another."""

    def __init__(self, data: bytes, encoding: Encoding) -> None:
        super().__init__(data)
        self.encoding = encoding
        self.long = "Q" if encoding.version == 2 else "I"

    def take(self, size: int) -> bytes:
        if len(data := self.read(size)) != size:
            raise ValueError("its layers are corrupt or cut short")
        return data

    def numbers(self, form: str) -> tuple[Any, ...]:
        return struct.unpack(self.encoding.order + form, self.take(struct.calcsize(self.encoding.order + form)))

    def section(self, form: str = "I") -> "Fields":
        return Fields(self.take(self.numbers(form)[0]), self.encoding)

    def blocks(self, padding: int) -> Iterator[tuple[bytes, "Fields"]]:
        step = -1 if self.encoding.order == "<" else 1
        while self.read(4)[::step] in (b"8BIM", b"8B64"):
            key = self.take(4)[::step]
            content = self.section(self.long if key in LONG_BLOCKS else "I")
            self.read(-len(content.getvalue()) % padding)
            yield key, content


def read_layers(data: bytes, depth: int) -> list[Layer]:
    """Find the layers in the ImageSourceData tag of a page whose samples have this depth."""
    order = "<" if data[36:40] in (b"MIB8", b"46B8") else ">"
    tag = Fields(data, Encoding(depth, 2 if b"V0002" in data[:36] else 1, order))
    tag.seek(36)
    if (fields := next((content for key, content in tag.blocks(4) if key in LAYERS), None)) is None:
        return []
    records = [_record(fields) for _ in range(abs(fields.numbers("h")[0]))]
    for layer, sizes in records:
        for channel, size in sizes:
            layer.channels[channel] = (fields.numbers("H")[0], fields.take(size - 2)) if size else (0, b"")
    return [layer for layer, _ in records]


def _record(fields: Fields) -> tuple[Layer, list[tuple[Any, ...]]]:
    """Return a layer without its channels, and the number and the size of each."""
    *rect, count = fields.numbers("4iH")
    sizes = [fields.numbers("h" + fields.long) for _ in range(count)]
    fields.take(12)  # how it is blended
    extra = fields.section()
    mask = extra.section()
    *mask_rect, default = mask.numbers("4iB") if mask.getvalue() else (0,) * 5
    extra.section()  # its blending ranges
    (length,) = extra.numbers("B")
    name = extra.read(length + -(length + 1) % 4)[:length].decode("mac-roman")
    for key, content in extra.blocks(1):
        if key == b"luni":
            text = content.take(2 * content.numbers("I")[0])
            name = text.decode("utf-16-le" if fields.encoding.order == "<" else "utf-16-be", "replace")
    return Layer(name.rstrip("\0"), Rect(*rect), Rect(*mask_rect), default, fields.encoding, {}), sizes
