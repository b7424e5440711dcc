"""These functions recognise a file's format from its content, and hand it to the right reader."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from scanmend.errors import InputError, ReadError, WorkError, first_line, is_passing, noting, warn
from scanmend.io.formats.bitmaps import read_bmp, read_gif
from scanmend.io.formats.heif import read_avif, read_heic
from scanmend.io.formats.jpeg import read_jpeg
from scanmend.io.formats.jpeg2000 import read_jpeg2000
from scanmend.io.formats.jpegxl import read_jpegxl
from scanmend.io.formats.png import read_png
from scanmend.io.formats.pnm import read_pnm
from scanmend.io.formats.psd import read_psd
from scanmend.io.formats.tiff.reader import read_tiff
from scanmend.io.formats.webp import read_webp
from scanmend.io.formats.zarr.reader import read_zarr
from scanmend.io.formats.zarr.store import is_zipped_store
from scanmend.io.metadata import exif
from scanmend.io.metadata.orientation import as_displayed
from scanmend.io.metadata.picture import EVERY, Page, Pages, Picture, WrongPage, blob
from scanmend.io.storage.location import Location
from scanmend.io.storage.open_files import remembered
from scanmend.io.storage.spool import sharing_memory

READERS = {
    rb"II[*+]\0|MM\0[*+]": read_tiff,
    rb"\x89PNG": read_png,
    rb"\xff\xd8\xff": read_jpeg,
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": read_jpeg2000,
    rb"RIFF....WEBP": read_webp,
    rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0": read_bmp,
    rb"GIF8[79]a": read_gif,
    rb"8BPS\0[\x01\x02]": read_psd,
    rb"\xff\x0a|\0\0\0\x0cJXL ": read_jpegxl,
    rb"....ftyp(....){0,8}avi[fs]": read_avif,
    rb"....ftyp(....){0,8}he[iv][cxms]": read_heic,
    rb"P[1-6](\s+\d+\s+\d+\s|\s*(\d+\s*)?#)": read_pnm,
}
NAMES = "TIFF, PNG, JPEG, JPEG 2000, JPEG XL, WebP, AVIF, HEIC, BMP, GIF, PNM, PSD or Zarr"
# These are pictures too, so they are refused by name, and an archive does not pass over them.
UNREAD = {rb"SIMPLE  = +[TF]": "FITS", rb"v/1\x01": "OpenEXR", rb"(SDPX|XPDS)....[Vv]\d": "DPX", rb"P7\n[A-Z#]": "PAM"}
CAMERA_RAW = rb"II\*\0....CR\x02|II\x1a\0\0\0HEAPCCDR|....ftypcrx |IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|\0MRM|FOVb"


def read_picture(path: Location, page: int | None = None) -> Picture:
    """Read one page of a file, turned the way up that it is displayed."""
    return _read(path, page).pictures[0]


def read_pages(path: Location, page: int | None = None) -> Pages:
    """Read all the pages of a file, or only `page` if that is given."""
    try:
        with noting(aloud=False) as notes:  # a stack is read again, and would say it all twice
            picture = read_picture(path, page)
    except WrongPage:
        if page is not None:
            raise
    else:
        for note in notes:
            warn(note)
        return Pages([picture], {})
    with sharing_memory():
        return _read(path, EVERY)


def _read(path: Location, page: Page) -> Pages:
    with reading(path):
        if path.is_local and not Path(path).is_dir() and re.match(CAMERA_RAW, _start(path), re.DOTALL):
            raise InputError(f"cannot read {path}: it is a camera's raw file; develop it to a TIFF first")
        if (read := reader_of(path)) is None:
            if name := _unread_format(path):
                raise InputError(f"cannot read {path}: it is in the {name} format; convert it to TIFF first")
            raise InputError(f"cannot read {path}: it is not a {NAMES} image")
        pages = remembered((path, page), lambda: read(path, page))
        return pages if read is read_zarr else pages._replace(pictures=[upright(each) for each in pages.pictures])


def count_pages(path: Location) -> int:
    """Count a file's pages by asking for page 0, which every reader refuses before it decodes anything."""
    try:
        with noting(aloud=False):
            read_picture(path, 0)
    except WrongPage as error:
        return error.count
    raise AssertionError(f"{path} has a page 0")


def reader_of(path: Location) -> Callable[[Location, Page], Pages] | None:
    if not path.is_local or Path(path).is_dir():
        return read_zarr
    if (start := _start(path)).startswith(b"PK\3\4"):
        return read_zarr if is_zipped_store(path) else None
    return next((read for magic, read in READERS.items() if re.match(magic, start, re.DOTALL)), None)


def is_picture(path: Location) -> bool:
    """Tell whether a file is a picture by its content, even if it is in a format that is not read."""
    return bool(reader_of(path) or _unread_format(path))


def _unread_format(path: Location) -> str | None:
    return next((name for magic, name in UNREAD.items() if re.match(magic, _start(path), re.DOTALL)), None)


def _start(path: Location) -> bytes:
    def read() -> bytes:
        with Path(path).open("rb") as file:
            return file.read(48)

    return remembered((path, "start"), read)


def upright(picture: Picture) -> Picture:
    """Apply a picture's EXIF orientation, and take EXIF's resolution if the format's own header has none."""
    if picture.attrs.get("resolution", ["none"])[-1] == "none":
        resolution = exif.resolution(exif.parse(blob(picture.attrs, "exif")))
        picture = picture.revised(resolution=resolution if resolution and resolution[2] != "none" else None)
    return dataclasses.replace(picture, raster=as_displayed(picture.raster, picture.attrs))


@contextlib.contextmanager
def reading(path: Location) -> Iterator[None]:
    """Turn whatever a decoder raises into an error that names the file."""
    try:
        yield
    except (InputError, WorkError, MemoryError):
        raise
    except Exception as error:
        raise (ReadError if is_passing(error) else InputError)(f"cannot read {path}: {first_line(error)}") from error
