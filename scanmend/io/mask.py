"""Opening a mask."""

import functools
import operator
import os

import xarray as xr

from scanmend.arrays import Flags, Pixels
from scanmend.io.formats import read_picture
from scanmend.rasters import Derived, lazy


def open_mask(path: str | os.PathLike[str]) -> xr.DataArray:
    """A mask file as a lazy boolean DataArray with dimensions (y, x). Any pixel that is not black is damage."""
    picture = read_picture(path)
    colours = picture.raster.shape[2] - ("alpha_channel" in picture.attrs)
    raster = Derived(picture.raster, functools.partial(_not_black, colours=colours))
    mask = xr.DataArray(lazy(raster), dims=("y", "x"), name="mask")
    mask.encoding["source"] = os.fspath(path)
    return mask


def _not_black(pixels: Pixels, colours: int) -> Flags:
    flags: Flags = functools.reduce(operator.or_, (pixels[..., c] != 0 for c in range(colours)))
    return flags
