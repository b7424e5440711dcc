"""Finding a file's format from its content, and reading it."""

import os
import re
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
    try:
        if is_url(name) or Path(name).is_dir():
            return read_zarr(name, page)
        with Path(name).open("rb") as file:
            start = file.read(16)
        for magic, read in READERS.items():
            if re.match(magic, start, re.DOTALL):
                picture = read(name, page)
                return Picture(as_displayed(picture.raster, picture.attrs), picture.attrs, picture.lossy)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name}: {first_line(error)}") from error
    raise InputError(f"cannot read {name}: it is not a TIFF, PNG, JPEG, JPEG 2000, WebP or Zarr image")
