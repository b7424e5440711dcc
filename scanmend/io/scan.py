"""Opening a scan."""

import os

import xarray as xr

from scanmend.io.formats import read_picture
from scanmend.io.picture import Picture
from scanmend.rasters import lazy


def open_scan(path: str | os.PathLike[str], *, page: int | None = None) -> xr.DataArray:
    """A Zarr store or an image file as a lazy DataArray with dimensions (y, x, channel), grey included.

    It is the way up that it is displayed, and its attributes carry its metadata to `save_scan`.
    A file with several pages needs `page`, counted from 1.
    """
    return as_scan(path, read_picture(path, page))


def as_scan(path: str | os.PathLike[str], picture: Picture) -> xr.DataArray:
    scan = xr.DataArray(lazy(picture.raster), dims=("y", "x", "channel"), attrs=picture.attrs, name="scan")
    scan.encoding["source"] = os.fspath(path)
    return scan
