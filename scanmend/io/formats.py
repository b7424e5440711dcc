"""Finding a file's format from its content, and reading it."""

import os
from pathlib import Path

import tifffile

from scanmend.errors import InputError, first_line
from scanmend.io.picture import Picture, alpha_last
from scanmend.io.places import is_url
from scanmend.io.spool import streamed
from scanmend.io.tiff_pixels import page_raster
from scanmend.io.zarr_reader import read_zarr


def read_picture(path: str | os.PathLike[str]) -> Picture:
    name = os.fspath(path)
    try:
        if is_url(name) or Path(name).is_dir():
            return read_zarr(name)
        with Path(name).open("rb") as file:
            start = file.read(16)
        if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
            with tifffile.TiffFile(name) as tiff:
                raster = page_raster(name, tiff.pages.first)
        elif start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
            raster = streamed(name)
        else:
            raise InputError(f"cannot read {name}: it is not a TIFF, PNG, JPEG or Zarr image")
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name}: {first_line(error)}") from error
    return Picture(raster, alpha_last(raster.shape[2]))
