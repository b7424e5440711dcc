"""Opening a scan."""

import os

import xarray as xr

from scanmend.io.formats.reading import read_picture
from scanmend.io.metadata.picture import Picture
from scanmend.io.storage.location import Location
from scanmend.rasters import lazy


def open_scan(path: str | os.PathLike[str], *, page: int | None = None) -> xr.DataArray:
    """Open an image file or a Zarr store as a lazy array.

    The scan is the way up that it is displayed. Its attributes carry its metadata through `restore` to `save_scan`.

    Parameters
    ----------
    path : str or path
        A TIFF, PNG, JPEG, JPEG 2000 or WebP file, or a Zarr store, which may also be a URL. The format is found from
        the content. It is never written to, and reading fails if it changes after it was opened.
    page : int, optional
        Which page of a file with several, counted from 1.

    Returns
    -------
    xarray.DataArray
        A Dask-backed array with dimensions (y, x, channel), in the file's own dtype. Grey has one channel.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> scanmend.save_scan(np.zeros((20, 30), np.uint16), "scan.png")
    >>> scan = scanmend.open_scan("scan.png")
    >>> scan.dims, scan.shape, scan.dtype
    (('y', 'x', 'channel'), (20, 30, 1), dtype('uint16'))
    """
    return as_scan(location := Location.of(path), read_picture(location, page))


def as_scan(path: Location, picture: Picture) -> xr.DataArray:
    scan = xr.DataArray(lazy(picture.raster), dims=("y", "x", "channel"), attrs=picture.attrs, name="scan")
    scan.encoding["source"] = str(path)
    return scan
