"""Finding a file's format from its content, and reading it."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from scanmend.errors import InputError, first_line
from scanmend.io.jpeg import read_jpeg
from scanmend.io.jpeg2000 import read_jpeg2000
from scanmend.io.orientation import as_displayed
from scanmend.io.picture import Picture
from scanmend.io.places import is_url
from scanmend.io.png import read_png
from scanmend.io.tiff.reader import read_tiff
from scanmend.io.webp import read_webp
from scanmend.io.zarr_reader import read_zarr

READERS = {
    rb"II[*+]\0|MM\0[*+]": read_tiff,
    rb"\x89PNG": read_png,
    rb"\xff\xd8\xff": read_jpeg,
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": read_jpeg2000,
    rb"RIFF....WEBP": read_webp,
}


def read_picture(path: str | os.PathLike[str], page: int | None = None) -> Picture:
    """One page, the way up that it is displayed."""
    name = os.fspath(path)
    with reading(name):
        if (read := reader_of(name)) is None:
            raise InputError(f"cannot read {name}: it is not a TIFF, PNG, JPEG, JPEG 2000, WebP or Zarr image")
        picture = read(name, page)
        return picture if read is read_zarr else upright(picture)


def reader_of(path: str) -> Callable[[str, int | None], Picture] | None:
    if is_url(path) or Path(path).is_dir():
        return read_zarr
    with Path(path).open("rb") as file:
        start = file.read(16)
    return next((read for magic, read in READERS.items() if re.match(magic, start, re.DOTALL)), None)


def upright(picture: Picture) -> Picture:
    return Picture(as_displayed(picture.raster, picture.attrs), picture.attrs, picture.lossy)


@contextlib.contextmanager
def reading(path: str) -> Iterator[None]:
    """Whatever a decoder raises becomes an error that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {path}: {first_line(error)}") from error
