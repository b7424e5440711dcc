"""These functions open a scan, or a stack of them, as a lazy array."""

import os

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.engine.rasters import lazy
from scanmend.errors import InputError
from scanmend.io.formats.reading import read_pages, read_picture
from scanmend.io.metadata.picture import Pages, Picture
from scanmend.io.stack import PLANE, Stack
from scanmend.io.storage.location import Location


def open_scan(path: str | os.PathLike[str], *, page: int | None = None) -> xr.DataArray:
    """Open an image file or a Zarr store as a lazy array.

    The scan is the way up that it is displayed. Its attributes carry its metadata through `restore` to `save_scan`.

    Parameters
    ----------
    path : str or path
        A TIFF, PNG, JPEG, JPEG 2000, JPEG XL, WebP, AVIF, HEIC, BMP, GIF, PNM or PSD file, or a Zarr store, which may
        also be a zip file or a URL. The format is found from the content. It is never written to, and reading fails if
        it changes after it was opened.
    page : int, optional
        Which page of a file with several, counted from 1. `open_stack` opens them all.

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


def open_stack(path: str | os.PathLike[str]) -> xr.DataArray:
    """Open all the pages or frames of a file or a Zarr store as one lazy array, for `restore` and `save_scan`.

    Parameters
    ----------
    path : str or path
        Anything that `open_scan` reads, such as a multi-page TIFF, an OME-TIFF, or a Zarr store with time or z.

    Returns
    -------
    xarray.DataArray
        A Dask-backed array with the file's own dimensions, such as time and z, or else page, and then (y, x, channel).
        It has the file's coordinates and channel names. A single picture is as from `open_scan`.

    Raises
    ------
    InputError
        If the pages differ in size or kind. Open those one by one with `open_scan`.

    Examples
    --------
    >>> import numpy as np, scanmend, xarray as xr
    >>> scanmend.save_scan(xr.DataArray(np.zeros((5, 20, 30), np.uint8), dims=("time", "y", "x")), "film.tif")
    >>> dict(scanmend.open_stack("film.tif").sizes)
    {'time': 5, 'y': 20, 'x': 30, 'channel': 1}
    """
    stack = as_stack(location := Location.of(path), read_pages(location))
    if cause := stack.odd_page():
        raise InputError(f"{location} is not one array: {cause}; open each with open_scan(page=N)")
    scan = stack.as_one_array(location).as_data_array()
    scan.encoding["source"] = str(location)
    return scan


def open_frame(path: Location, page: int, place: dict[str, int]) -> xr.DataArray:
    """Open the frame of a restored stack that had this page number and these axis positions in the master.

    A format may order the axes otherwise, or hold channels as pages where the master did not, or the other way round.
    """
    stack = as_stack(path, read_pages(path))
    sizes = stack.sizes
    place = {"plane" if dim == "c" and "plane" in stack.sizes else dim: at for dim, at in place.items()}
    if "c" in sizes and "c" not in place:
        planes = stack.frames[(page - 1) * sizes["c"] : page * sizes["c"]]
        return xr.DataArray(da.concatenate([plane.data for plane in planes], axis=2), dims=PLANE)
    if not sizes.keys() <= place.keys():
        return stack.frames[page - 1]
    frame = stack.frames[int(np.ravel_multi_index([place[dim] for dim in sizes], list(sizes.values()))) if sizes else 0]
    return frame.isel(channel=[place["c"]]) if "c" in place and "c" not in sizes else frame


def as_scan(source: object, picture: Picture) -> xr.DataArray:
    scan = xr.DataArray(lazy(picture.raster), picture.coords, PLANE, "scan", picture.attrs)
    scan.encoding["source"] = str(source)
    return scan


def as_stack(path: Location, pages: Pages) -> Stack:
    several = len(pages.pictures) > 1
    frames = [as_scan(f"{path} (page {n})" if several else path, each) for n, each in enumerate(pages.pictures, 1)]
    return Stack(frames, pages.sizes, pages.attrs, pages.coords)
