"""This module reads the flattened picture and single layers of Photoshop's PSD and PSB.

psd-tools parses the documents. Their rows are unpacked here, a band at a time, because psd-tools holds whole pictures
in memory and puts black in the place of whatever it cannot decode.
"""

import functools
import io
import logging
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, Raster
from scanmend.errors import InputError, warn
from scanmend.io.formats.matte import has_white_matte, without_matte
from scanmend.io.metadata import exif, photoshop
from scanmend.io.metadata.orientation import without_orientation
from scanmend.io.metadata.picture import (
    COLOURS,
    Attrs,
    Page,
    Pages,
    Picture,
    blob_attrs,
    check_size,
    choose_pages,
    white_of,
)
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import BAND, from_bands
from scanmend.rect import Rect

MODELS = {0: "grey", 1: "grey", 2: "rgb", 3: "rgb", 4: "cmyk", 7: "grey", 8: "grey", 9: "lab"}
INDEXED = 2
CMYK = 4
MULTICHANNEL = 7
DUOTONE = 8
DTYPES = {1: "?", 8: "u1", 16: "u2", 32: "f4"}
RAW, RUN_LENGTHS, DEFLATED, PREDICTED = range(4)
TRANSPARENCY = -1
LAYER_MASK = -2
BLOBS = {"icc": 1039, "xmp": 1060, "exif": 1058, "iptc": 1028}
RESOLUTION = 1005
VERSION = 1057
# Layers, thumbnails, and metadata that is kept in attributes of its own.
NOT_CARRIED = (1024, 1026, 1033, 1036, 1069, 1072, 1039, 1058, 1060)

logging.getLogger("psd_tools").addHandler(logging.NullHandler())  # or it prints a line for each unknown block


class Encoding(NamedTuple):
    depth: int
    version: int  # 1 for PSD, and 2 for PSB, whose lengths are twice as long
    order: str = ">"  # of lengths, which in a TIFF follow that file; samples are always big-endian


class Layer(NamedTuple):
    name: str
    rect: Rect
    mask_rect: Rect
    mask_default: int  # the layer mask's value outside its rectangle, 0 or 255
    encoding: Encoding
    channels: dict[int, tuple[int, bytes]]  # the compression and the data of each

    def bands(self, path: Location, channel: int) -> Iterator[Pixels]:
        method, data = self.channels[channel]
        shape = (*(self.mask_rect if channel == LAYER_MASK else self.rect).shape, 1)
        return _planes(path, io.BytesIO(data), self.encoding, method, shape)[0]


class Document(NamedTuple):
    header: Any  # psd-tools' FileHeader
    palette: Pixels
    resources: bytes
    layers: list[Layer]
    transparent: bool  # whether the flattened picture's first extra channel is its transparency


def read_psd(path: Location, page: Page) -> Pages:
    choose_pages(path, 1, page)
    with Path(path).open("rb") as file:
        document = open_document(path, file)
        header = document.header
        found = {number: content for number, content, _ in photoshop.resources(document.resources)}
        if document.layers and found.get(VERSION, b"")[4:5] == b"\0":
            raise InputError(f"cannot read {path}: it has no flattened picture; save it with Maximize Compatibility")
        shape = (header.height, header.width, header.channels)
        planes = _planes(path, file, Encoding(header.depth, header.version), int.from_bytes(file.read(2)), shape)
        raster = from_bands(path, map(np.dstack, zip(*planes, strict=True)), shape, np.dtype(DTYPES[header.depth]))
    if len(document.layers) > 1:
        warn(f"{path}: its flattened picture is read, and its {len(document.layers)} layers are not kept")
    if header.color_mode == DUOTONE:
        warn(f"{path}: a duotone is read as grey, and its inks are not kept")
    raster, attrs = _with_plain_colours(raster, document)
    picture = Picture(raster, attrs | _metadata(document.resources, found))
    return Pages.of([picture.revised(has_reduced_copies=True) if found.keys() & photoshop.THUMBNAILS else picture])


def open_document(path: Location, file: BinaryIO) -> Document:
    """Parse a PSD or PSB, and leave the file at its flattened picture."""
    from psd_tools.psd.color_mode_data import ColorModeData
    from psd_tools.psd.header import FileHeader
    from psd_tools.psd.layer_and_mask import LayerAndMaskInformation

    header = FileHeader.read(file)
    check_size(path, (header.height, header.width, header.channels))
    colours, resources = (ColorModeData.read(file).value for _ in range(2))  # both are bytes after a length
    section = LayerAndMaskInformation.read(file, version=header.version)
    blocks: Any = section.tagged_blocks or {}
    info: Any = next((blocks[key].data for key in (b"Layr", b"Lr16", b"Lr32") if key in blocks), section.layer_info)
    pairs = zip(info.layer_records, info.channel_image_data, strict=True) if info and info.layer_count else ()
    layers = [_layer(Encoding(header.depth, header.version), record, channels) for record, channels in pairs]
    transparent = any(key in blocks for key in (b"Mtrn", b"Mt16", b"Mt32")) or bool(layers and info.layer_count < 0)
    palette = np.frombuffer(colours[:768].ljust(768), np.uint8).reshape(3, 256).T
    return Document(header, palette, resources, layers, transparent)


def _layer(encoding: Encoding, record: Any, channels: Any) -> Layer:
    mask = record.mask_data
    rect = Rect(record.top, record.left, record.bottom, record.right)
    mask_rect = Rect(mask.top, mask.left, mask.bottom, mask.right) if mask else Rect(0, 0, 0, 0)
    numbers = (int(each.id) for each in record.channel_info)
    planes = {number: (each.compression, each.data) for number, each in zip(numbers, channels, strict=True)}
    name = record.tagged_blocks.get_data(b"luni", record.name).rstrip("\0")
    return Layer(name, rect, mask_rect, mask.background_color if mask else 0, encoding, planes)


def _planes(
    path: Location, file: BinaryIO, encoding: Encoding, method: int, shape: tuple[int, ...]
) -> list[Iterator[Pixels]]:
    """Return an iterator over bands of rows for each plane of a (y, x, channel) shape, stored from here in the file."""
    from psd_tools.compression import decode_prediction

    height, width, count = shape
    depth, version, order = encoding
    row = math.ceil(width * depth / 8)
    size = count * height * row
    start = file.tell()
    left = file.seek(0, io.SEEK_END) - file.seek(start)
    # A row's length and each run of up to 128 bytes take two bytes, and Deflate shrinks at most 1032 times.
    least = {RAW: size, RUN_LENGTHS: count * height * (2 + 2 * math.ceil(row / 128))}.get(method, size / 1100)
    if left < least:
        raise ValueError(f"it claims {width}x{height} pixels, far more than so small a file can hold, or is cut short")
    check_size(path, shape, block_bytes=size if method > RUN_LENGTHS else 0)
    if method in (DEFLATED, PREDICTED):
        data = zlib.decompressobj().decompress(file.read(), size)
        file = io.BytesIO(decode_prediction(data, width, count * height, depth) if method == PREDICTED else data)
    elif method > PREDICTED:
        raise ValueError(f"Photoshop has no compression {method}")
    sizes = np.full(count * height, row)
    if method == RUN_LENGTHS:
        sizes[:] = np.frombuffer(file.read(2 * version * len(sizes)), f"{order}u{2 * version}")
    edges = file.tell() + np.append(0, sizes.cumsum())
    if edges[-1] > file.seek(0, io.SEEK_END):
        raise ValueError("the file is cut short")

    def bands(own: Pixels) -> Iterator[Pixels]:
        for top in range(0, height, BAND):
            file.seek(own[top])
            rows = [file.read(length) for length in np.diff(own[top : top + BAND + 1]).tolist()]
            data = b"".join(imagecodecs.packbits_decode(each)[:row] if method == RUN_LENGTHS else each for each in rows)
            if len(data) != len(rows) * row:
                raise ValueError("one of its rows is corrupt")
            yield _samples(np.frombuffer(data, np.uint8).reshape(-1, row), depth, width)

    return [bands(edges[plane * height : (plane + 1) * height + 1]) for plane in range(count)]


def _samples(rows: Pixels, depth: int, width: int) -> Pixels:
    if depth == 1:
        return np.asarray(np.unpackbits(rows, axis=1, count=width) == 0)
    return rows.view(f">{DTYPES[depth]}").astype(DTYPES[depth])


def _with_plain_colours(raster: Raster, document: Document) -> tuple[Raster, Attrs]:
    """Turn the stored planes into plain colours, and return them with attributes that say what the channels are."""
    mode = document.header.color_mode
    attrs: Attrs = {"model": MODELS[mode]}
    if mode == INDEXED:
        attrs["palette"] = document.palette.tolist()
        raster = Derived(raster, functools.partial(_looked_up, palette=document.palette))
    colours = COLOURS[attrs["model"]]
    if (extra := list(range(colours, raster.shape[2]))) and mode != MULTICHANNEL:
        attrs |= {"kept_channels": extra, "extra_samples": [2 * document.transparent] + [0] * (len(extra) - 1)}
        attrs |= {"alpha_channel": colours} if document.transparent else {}
    white = white_of(Picture(raster))
    matte = [white, (white + 1) / 2, (white + 1) / 2] if attrs["model"] == "lab" else [white] * colours
    if "alpha_channel" in attrs and has_white_matte(raster, colours, white):
        raster = without_matte(raster, matte, white)
    return Derived(raster, _as_ink) if mode == CMYK else raster, attrs


def _looked_up(pixels: Pixels, palette: Pixels) -> Pixels:
    return np.dstack([palette[pixels[..., 0]], pixels[..., 1:]])


def _as_ink(pixels: Pixels) -> Pixels:
    """Invert CMYK, which is stored with no ink as white."""
    return np.dstack([~pixels[..., :4], pixels[..., 4:]])


def _metadata(resources: bytes, found: dict[int, bytes]) -> Attrs:
    blobs = {name: found.get(number, b"") for name, number in BLOBS.items()}
    blobs["exif"] = without_orientation(blobs["exif"])
    others = b"".join(whole for number, _, whole in photoshop.resources(resources) if number not in NOT_CARRIED)
    x, y = struct.unpack(">I4xI4x", found[RESOLUTION]) if len(found.get(RESOLUTION, b"")) == 16 else (0, 0)
    resolution = [x / 2**16, y / 2**16, "inch"] if x and y else exif.resolution(exif.parse(blobs["exif"]))
    return blob_attrs(**blobs, photoshop=others) | ({"resolution": resolution} if resolution else {})
