"""Opening a scan."""

import os

import xarray as xr

from scanmend.io.formats import read_picture
from scanmend.rasters import lazy


def open_scan(path: str | os.PathLike[str]) -> xr.DataArray:
    """A Zarr store or an image file as a lazy DataArray with dimensions (y, x, channel), grey included."""
    picture = read_picture(path)
    scan = xr.DataArray(lazy(picture.raster), dims=("y", "x", "channel"), attrs=picture.attrs, name="scan")
    scan.encoding["source"] = os.fspath(path)
    return scan
