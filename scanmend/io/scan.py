"""Opening a scan."""

import os

import xarray as xr

from scanmend.io.formats.reading import read_picture
from scanmend.io.metadata.picture import Picture
from scanmend.io.storage.location import Location
from scanmend.rasters import lazy


def open_scan(path: str | os.PathLike[str], *, page: int | None = None) -> xr.DataArray:
    """A Zarr store or an image file as a lazy DataArray with dimensions (y, x, channel), grey included.

    It is the way up that it is displayed, and its attributes carry its metadata to `save_scan`.
    A file with several pages needs `page`, counted from 1.
    """
    return as_scan(location := Location.of(path), read_picture(location, page))


def as_scan(path: Location, picture: Picture) -> xr.DataArray:
    scan = xr.DataArray(lazy(picture.raster), dims=("y", "x", "channel"), attrs=picture.attrs, name="scan")
    scan.encoding["source"] = str(path)
    return scan
