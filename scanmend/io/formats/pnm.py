"""This module reads PBM, PGM and PPM, as SANE and unpaper write them. Pillow would reduce 16-bit colour to 8 bits."""

import math
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from scanmend.arrays import Pixels
from scanmend.errors import warn
from scanmend.io.metadata.picture import MOST_FRAMES, Page, Pages, Picture, blob_attrs, check_size, choose_pages
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import BAND, from_bands

COMMENT = rb"#([^\r\n]*+)"
NUMBER = rb"(?:\s|#[^\r\n]*+)++\d{1,10}"
HEADER = re.compile(rb"\s*+P(?:[14](?:%b){2}|[2356](?:%b){3})(?:#[^\r\n]*+)?\s" % (NUMBER, NUMBER))


class Header(NamedTuple):
    kind: int  # the digit after the P; up to 3, the samples are text
    shape: tuple[int, int, int]
    white: int
    comment: bytes
    start: int  # of the samples
    end: int


def read_pnm(path: Location, page: Page) -> Pages:
    with Path(path).open("rb") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            headers = list(_headers(path, data))
        return Pages.of([_picture(path, file, headers[index]) for index in choose_pages(path, len(headers), page)])


def _headers(path: Location, data: mmap.mmap) -> Iterator[Header]:
    """Yield the header of each picture. A file may hold several, one after another."""
    end = 0
    for _ in range(MOST_FRAMES + 1):
        if not (found := HEADER.match(data, end)):
            break
        kind, width, height, white, *_ = map(int, [*re.findall(rb"\d+", re.sub(COMMENT, b"", found[0])), 1])
        shape = (height, width, 3 if kind in (3, 6) else 1)
        check_size(path, shape)
        if not 0 < white < 2**16:
            raise ValueError(f"its largest value is {white}, and must be from 1 to 65535")
        row = -(-width // 8) if kind == 4 else width * shape[2] * (1 + (white > 255))
        end = found.end() + height * row if kind > 3 else len(data)
        if end > len(data):
            raise ValueError("the file is cut short")
        comment = b"\n".join(line.strip() for line in re.findall(COMMENT, found[0]))
        yield Header(kind, shape, white, comment, found.end(), end)
    if not end:
        raise ValueError("its header is corrupt or cut short")
    if data[end : end + 2**16].strip():
        warn(f"{path}: its {len(data) - end:,} bytes after the picture are not kept")


def _picture(path: Location, file: BinaryIO, header: Header) -> Picture:
    bits = header.white.bit_length()
    dtype = np.dtype(bool if header.kind in (1, 4) else np.uint8 if bits <= 8 else np.uint16)
    file.seek(header.start)
    bands = _binary_bands(file, header) if header.kind > 3 else [_text_samples(file.read(), header)]
    raster = from_bands(path, (_checked(band, header, dtype) for band in bands), header.shape, dtype)
    if header.white != 2**bits - 1:
        warn(
            f"{path}: its samples are kept, but not that its white is {header.white}; in the result it is {2**bits - 1}"
        )
    attrs = {"model": "rgb" if header.shape[2] == 3 else "grey"} | blob_attrs(comment=header.comment)
    return Picture(raster, attrs | ({"bits": bits} if dtype.kind == "u" and bits % 8 else {}))


def _binary_bands(file: BinaryIO, header: Header) -> Iterator[Pixels]:
    height, width, channels = header.shape
    row = (header.end - header.start) // height
    for top in range(0, height, BAND):
        rows = np.frombuffer(file.read(row * min(BAND, height - top)), ">u2" if header.white > 255 else "u1")
        rows = np.unpackbits(rows.reshape(-1, row), axis=1, count=width) if header.kind == 4 else rows
        yield rows.reshape(-1, width, channels)


def _text_samples(text: bytes, header: Header) -> Pixels:
    text = re.sub(COMMENT, b"", text)
    if header.kind == 1:  # its digits need no space between them
        samples = np.frombuffer(b"".join(text.split()), np.uint8) - ord("0")
    else:
        samples = np.fromiter((int(word[0]) for word in re.finditer(rb"\S+", text)), np.uint32)
    if len(samples) != math.prod(header.shape):
        raise ValueError(f"it has {len(samples):,} samples, but its header claims {math.prod(header.shape):,}")
    return samples.reshape(header.shape)


def _checked(band: Pixels, header: Header, dtype: np.dtype[np.generic]) -> Pixels:
    if band.max() > header.white:
        raise ValueError(f"it has a sample above its largest value, {header.white}")
    return band == 0 if dtype.kind == "b" else band.astype(dtype)  # in PBM, 1 is black
