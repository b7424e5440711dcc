"""Finding a file's format from its content, and reading it."""

import os
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from scanmend.errors import InputError, first_line
from scanmend.io.picture import Picture, alpha_last
from scanmend.io.zarr_reader import read_zarr
from scanmend.rasters import InMemory


def read_picture(path: str | os.PathLike[str]) -> Picture:
    name = os.fspath(path)
    try:
        if Path(name).is_dir():
            return read_zarr(name)
        with Path(name).open("rb") as file:
            start = file.read(16)
        if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
            with tifffile.TiffFile(name) as tiff:
                page = tiff.pages.first
                pixels = np.moveaxis(page.asarray(), 0, 2) if page.axes == "SYX" else page.asarray()
        elif start.startswith(b"\x89PNG"):
            pixels = imagecodecs.png_decode(Path(name).read_bytes())
        elif start.startswith(b"\xff\xd8\xff"):
            pixels = imagecodecs.jpeg8_decode(Path(name).read_bytes())
        else:
            raise InputError(f"cannot read {name}: it is not a TIFF, PNG, JPEG or Zarr image")
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name}: {first_line(error)}") from error
    raster = InMemory(np.atleast_3d(pixels))
    raster.paths = (name,)
    return Picture(raster, alpha_last(raster.shape[2]))
