"""Finding a file's format from its content, and reading it."""

import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from scanmend.errors import InputError, ReadError, WorkError, first_line, is_passing
from scanmend.io.formats.jpeg import read_jpeg
from scanmend.io.formats.jpeg2000 import read_jpeg2000
from scanmend.io.formats.png import read_png
from scanmend.io.formats.tiff.reader import read_tiff
from scanmend.io.formats.webp import read_webp
from scanmend.io.formats.zarr.reader import read_zarr
from scanmend.io.metadata.orientation import as_displayed
from scanmend.io.metadata.picture import Picture
from scanmend.io.storage.location import Location

READERS = {
    rb"II[*+]\0|MM\0[*+]": read_tiff,
    rb"\x89PNG": read_png,
    rb"\xff\xd8\xff": read_jpeg,
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": read_jpeg2000,
    rb"RIFF....WEBP": read_webp,
}


def read_picture(path: Location, page: int | None = None) -> Picture:
    """One page, the way up that it is displayed."""
    with reading(path):
        if (read := reader_of(path)) is None:
            raise InputError(f"cannot read {path}: it is not a TIFF, PNG, JPEG, JPEG 2000, WebP or Zarr image")
        picture = read(path, page)
        return picture if read is read_zarr else upright(picture)


def reader_of(path: Location) -> Callable[[Location, int | None], Picture] | None:
    if not path.is_local or Path(path).is_dir():
        return read_zarr
    with Path(path).open("rb") as file:
        start = file.read(16)
    return next((read for magic, read in READERS.items() if re.match(magic, start, re.DOTALL)), None)


def upright(picture: Picture) -> Picture:
    return Picture(as_displayed(picture.raster, picture.attrs), picture.attrs, picture.lossy)


@contextlib.contextmanager
def reading(path: Location) -> Iterator[None]:
    """Whatever a decoder raises becomes an error that names the file."""
    try:
        yield
    except (InputError, WorkError, MemoryError):
        raise
    except Exception as error:
        raise (ReadError if is_passing(error) else InputError)(f"cannot read {path}: {first_line(error)}") from error
