"""This module reads the flattened picture and single layers of Photoshop's PSD and PSB, and such layers in a TIFF.

Pillow reads neither 16 bits nor saved selections, so the sections are found here and decoded in bands of rows.
"""

import itertools
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.errors import InputError, warn
from scanmend.io.metadata import exif, photoshop
from scanmend.io.metadata.orientation import without_orientation
from scanmend.io.metadata.picture import COLOURS, Attrs, Page, Pages, Picture, blob_attrs, check_size, choose_pages
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import BAND, from_bands
from scanmend.rect import Rect

MODELS = {0: "grey", 1: "grey", 2: "rgb", 3: "rgb", 4: "cmyk", 7: "grey", 8: "grey", 9: "lab"}
BITMAP = 0
INDEXED = 2
CMYK = 4
MULTICHANNEL = 7
DUOTONE = 8
DTYPES = {1: "?", 8: "u1", 16: ">u2", 32: ">f4"}
LONGEST = 300_000
RAW = 0
RUN_LENGTHS = 1
PREDICTED = 3
TRANSPARENCY = -1
LAYER_MASK = -2
BLOBS = {"icc": 1039, "xmp": 1060, "exif": 1058, "iptc": 1028}
RESOLUTION = 1005
VERSION = 1057
# Layers, thumbnails, and metadata that is kept in attributes of its own.
NOT_CARRIED = (1024, 1026, 1033, 1036, 1069, 1072, 1039, 1058, 1060)
LONG_BLOCKS = (b"LMsk", b"Lr16", b"Lr32", b"Layr", b"Mt16", b"Mt32", b"Mtrn", b"Alph", b"FMsk", b"lnk2", b"FEid")


class Layer(NamedTuple):
    name: str
    rect: Rect
    channels: dict[int, int]  # where the data of each begins
    mask_rect: Rect
    mask_default: int  # the layer mask's value outside its rectangle, 0 or 255


class PhotoshopFile:
    """This parses the layers and planes of an open file. Inside a TIFF, numbers and keys have its byte `order`."""

    def __init__(self, path: Location, file: BinaryIO, depth: int, order: str = ">", large: bool = False) -> None:
        self.path = path
        self.file = file
        self.depth = depth
        self.order = order
        self.large = large
        self.long = "Q" if large else "I"
        self.layers: list[Layer] = []
        self.transparent = False  # whether the flattened picture's first extra channel is its transparency

    def take(self, size: int) -> bytes:
        # The size is checked first, because a read allocates all that it is asked for.
        here = self.file.tell()
        end = self.file.seek(0, os.SEEK_END)
        self.file.seek(here)
        if not 0 <= size <= min(end - here, 2**30):
            raise ValueError("the file is cut short")
        return self.file.read(size)

    def numbers(self, form: str) -> tuple[Any, ...]:
        return struct.unpack(self.order + form, self.take(struct.calcsize(self.order + form)))

    def end_of_section(self, form: str = "I") -> int:
        return int(self.numbers(form)[0] + self.file.tell())

    def blocks(self, end: int, padding: int) -> Iterator[bytes]:
        """Yield the key of each tagged block, while the file is positioned at that block's content."""
        while self.file.tell() + 12 <= end:
            signature, key = (self.take(4)[:: -1 if self.order == "<" else 1] for _ in range(2))
            if signature not in (b"8BIM", b"8B64"):
                return
            (size,) = self.numbers(self.long if key in LONG_BLOCKS else "I")
            following = self.file.tell() + size + -size % padding
            yield key
            self.file.seek(following)

    def read_blocks(self, end: int) -> None:
        for key in self.blocks(end, 4):
            self.transparent |= key in (b"Mtrn", b"Mt16", b"Mt32")
            if key in (b"Layr", b"Lr16", b"Lr32"):
                self.read_layers()

    def read_layers(self) -> None:
        (count,) = self.numbers("h")
        self.transparent |= count < 0
        self.layers = [self._layer() for _ in range(abs(count))]
        at = self.file.tell()
        for layer in self.layers:  # replace each channel's size by its offset
            for channel, size in layer.channels.items():
                layer.channels[channel] = at
                at = at + size

    def _layer(self) -> Layer:
        *rect, count = self.numbers("4iH")
        sizes = dict(self.numbers("h" + self.long) for _ in range(count))
        self.take(12)
        end = self.end_of_section()
        mask_end = self.end_of_section()
        *mask_rect, default = self.numbers("4iB") if mask_end - self.file.tell() >= 17 else (0,) * 5
        self.file.seek(mask_end)
        self.file.seek(self.end_of_section())
        length = self.take(1)[0]
        name = self.take(length + -(length + 1) % 4)[:length].decode("mac-roman")
        for key in self.blocks(end, 1):
            if key == b"luni":
                encoding = "utf-16-le" if self.order == "<" else "utf-16-be"
                name = self.take(2 * self.numbers("I")[0]).decode(encoding, "replace").rstrip("\0")
        self.file.seek(end)
        return Layer(name, Rect(*rect), sizes, Rect(*mask_rect), default)

    def planes(self, at: int, count: int, shape: tuple[int, int]) -> list[Iterator[Pixels]]:
        """Return an iterator over bands of rows for each of the `count` planes that are stored from offset `at` on."""
        self.file.seek(at)
        (method,) = self.numbers("H")
        height = shape[0]
        row = -(-shape[1] * self.depth // 8)
        if method not in (RAW, RUN_LENGTHS):
            start = self.file.tell()
            return [self._bands(self._inflated(start, row, height, n), method, shape[1]) for n in range(count)]
        sizes = np.full(count * height, row, np.int64)
        if method == RUN_LENGTHS:
            kind = np.dtype(self.order + ("u4" if self.large else "u2"))
            sizes = np.frombuffer(self.take(count * height * kind.itemsize), kind).astype(np.int64)
        edges = self.file.tell() + np.concatenate([[0], np.cumsum(sizes)])
        return [
            self._bands(self._stored(edges[n * height : (n + 1) * height + 1], method, row), method, shape[1])
            for n in range(count)
        ]

    def _stored(self, edges: Pixels, method: int, row: int) -> Iterator[Pixels]:
        for top in range(0, len(edges) - 1, BAND):
            band = edges[top : top + BAND + 1].tolist()
            self.file.seek(band[0])
            rows = (self.take(end - start) for start, end in itertools.pairwise(band))
            data = b"".join(imagecodecs.packbits_decode(each)[:row] if method else each for each in rows)
            yield np.frombuffer(data, np.uint8).reshape(len(band) - 1, row)

    def _inflated(self, at: int, row: int, height: int, plane: int) -> Iterator[Pixels]:
        inflater = zlib.decompressobj()
        for number, top in itertools.product(range(plane + 1), range(0, height, BAND)):
            data = b""
            size = min(BAND, height - top) * row
            while len(data) < size:
                self.file.seek(at)
                packed = inflater.unconsumed_tail or self.file.read(2**20)
                at = self.file.tell()
                part = inflater.decompress(packed, size - len(data))
                if not part and (inflater.eof or not packed):
                    raise ValueError("the file is cut short")
                data += part
            if number == plane:
                yield np.frombuffer(data, np.uint8).reshape(-1, row)

    def _bands(self, stored: Iterator[Pixels], method: int, width: int) -> Iterator[Pixels]:
        for rows in stored:
            if self.depth == 1:
                yield np.unpackbits(rows, axis=1, count=width) == 0
            elif method == PREDICTED and self.depth == 32:  # each row holds its floats' first bytes, then their second
                parts = np.cumsum(rows, axis=1, dtype=np.uint8).reshape(len(rows), 4, width)
                yield np.ascontiguousarray(parts.swapaxes(1, 2)).view(">f4")[..., 0]
            else:
                values = rows.view(DTYPES[self.depth])
                yield np.cumsum(values, axis=1, dtype=values.dtype.newbyteorder("=")) if method == PREDICTED else values

    def checked(self, shape: tuple[int, ...]) -> np.dtype[Any]:
        """Refuse a shape that this file cannot hold, and return the dtype of its samples."""
        if max(shape[:2]) > LONGEST:
            raise ValueError(f"it claims {shape[1]}x{shape[0]} pixels, more than Photoshop allows")
        check_size(self.path, shape)
        if np.prod(shape, dtype=float) > 8 * 1100 * Path(self.path).stat().st_size:  # at one bit, and Deflate's best
            raise ValueError(f"it claims {shape[1]}x{shape[0]} pixels, far more than so small a file can hold")
        return np.dtype(DTYPES[self.depth]).newbyteorder("=")

    def layer_raster(self, layer: Layer, channels: Sequence[int], rect: Rect) -> Raster:
        dtype = self.checked(shape := (*rect.shape, len(channels)))
        planes = [self.planes(layer.channels[channel], 1, rect.shape)[0] for channel in channels]
        return from_bands(
            self.path, (np.dstack(each).astype(dtype) for each in zip(*planes, strict=True)), shape, dtype
        )


class FileHeader(NamedTuple):
    shape: tuple[int, int, int]
    mode: int
    colours: bytes
    resources: bytes
    pixels_at: int


def open_document(path: Location, file: BinaryIO) -> tuple[PhotoshopFile, FileHeader]:
    _, version, channels, height, width, depth, mode = struct.unpack(">4sH6xHIIHH", file.read(26))
    if depth not in DTYPES or mode not in MODELS:
        raise ValueError(f"Photoshop has no colour mode {mode} at {depth} bits")
    document = PhotoshopFile(path, file, depth, large=version == 2)
    colours, resources = (document.take(document.numbers("I")[0]) for _ in range(2))
    if (end := document.end_of_section(document.long)) > file.tell():
        if (layers_end := document.end_of_section(document.long)) > file.tell():
            document.read_layers()
        if file.seek(layers_end) + 4 <= end:
            file.seek(document.end_of_section())
            document.read_blocks(end)
    return document, FileHeader((height, width, channels), mode, colours, resources, end)


def document_in_tiff(path: Location, file: BinaryIO, tag: Any, depth: int) -> PhotoshopFile:
    """Parse the Photoshop layers in a TIFF's ImageSourceData tag."""
    file.seek(tag.valueoffset)
    start = file.read(40)
    order = "<" if start[36:] in (b"MIB8", b"46B8") else ">"
    document = PhotoshopFile(path, file, depth, order, large=b"V0002" in start)
    file.seek(tag.valueoffset + 36)
    document.read_blocks(tag.valueoffset + tag.count)
    return document


def read_psd(path: Location, page: Page) -> Pages:
    choose_pages(path, 1, page)
    with Path(path).open("rb") as file:
        document, header = open_document(path, file)
        found = {number: content for number, content, _ in photoshop.resources(header.resources)}
        if document.layers and found.get(VERSION, b"")[4:5] == b"\0":
            raise InputError(f"cannot read {path}: it has no flattened picture; save it with Maximize Compatibility")
        dtype = document.checked(header.shape)
        (height, width, channels) = header.shape
        planes = document.planes(header.pixels_at, channels, (height, width))
        bands = (_colours(np.dstack(each).astype(dtype), header) for each in zip(*planes, strict=True))
        raster = from_bands(path, bands, (height, width, channels + 2 * (header.mode == INDEXED)), dtype)
    if len(document.layers) > 1:
        warn(f"{path}: its flattened picture is read, and its {len(document.layers)} layers are not kept")
    if header.mode == DUOTONE:
        warn(f"{path}: a duotone is read as grey, and its inks are not kept")
    return Pages.of(
        [Picture(raster, _layout(header, raster.shape[2], document.transparent) | _metadata(header, found))]
    )


def _palette(header: FileHeader) -> Pixels:
    return np.frombuffer(header.colours, np.uint8)[:768].reshape(3, 256).T


def _colours(band: Pixels, header: FileHeader) -> Pixels:
    if header.mode == INDEXED:
        return np.dstack([_palette(header)[band[..., 0]], band[..., 1:]])
    if header.mode == CMYK:  # stored with no ink as white
        band[..., :4] = ~band[..., :4]
    return band


def _layout(header: FileHeader, channels: int, transparent: bool) -> Attrs:
    model = MODELS[header.mode]
    attrs: Attrs = {"model": model} | ({"palette": _palette(header).tolist()} if header.mode == INDEXED else {})
    if (extra := list(range(COLOURS[model], channels))) and header.mode != MULTICHANNEL:
        attrs |= {"kept_channels": extra, "extra_samples": [2 * transparent] + [0] * (len(extra) - 1)}
        attrs |= {"alpha_channel": extra[0]} if transparent else {}
    return attrs


def _metadata(header: FileHeader, found: dict[int, bytes]) -> Attrs:
    blobs = {name: found.get(number, b"") for name, number in BLOBS.items()}
    blobs["exif"] = without_orientation(blobs["exif"])
    others = b"".join(whole for number, _, whole in photoshop.resources(header.resources) if number not in NOT_CARRIED)
    x, y = struct.unpack(">I4xI4x", found[RESOLUTION]) if len(found.get(RESOLUTION, b"")) == 16 else (0, 0)
    resolution = [x / 2**16, y / 2**16, "inch"] if x and y else exif.resolution(exif.parse(blobs["exif"]))
    return blob_attrs(**blobs, photoshop=others) | ({"resolution": resolution} if resolution else {})
