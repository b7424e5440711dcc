"""This module finds a film scanner's infrared in an extra channel (VueScan), a page (SilverFast) or another file."""

import os
from typing import Any

import numpy as np
import xarray as xr

from scanmend.errors import InputError, warn
from scanmend.io.formats.reading import read_picture, reader_of, reading, upright
from scanmend.io.formats.tiff.reader import open_pages, read_page, read_tiff
from scanmend.io.marks.parts import one_channel
from scanmend.io.metadata import photoshop
from scanmend.io.metadata.orientation import as_displayed, orientation_of
from scanmend.io.metadata.picture import COLOURS, Picture, blob, model_of
from scanmend.io.scan import as_scan
from scanmend.io.storage.location import Location
from scanmend.rect import Rect


def open_infrared(path: str | os.PathLike[str], *, page: int | None = None) -> xr.DataArray:
    """Open the infrared picture of a film scanner's file, for `detect`.

    Parameters
    ----------
    path : str or path
        A file with an infrared channel, page or SubIFD. A file with none is taken to be the infrared picture itself.
    page : int, optional
        Which page of a file with several scans, counted from 1.

    Returns
    -------
    xarray.DataArray
        A Dask-backed array with dimensions (y, x, channel), and one channel.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> rgbi = np.random.default_rng(0).integers(40_000, 50_000, (20, 30, 4), np.uint16)
    >>> scanmend.save_scan(rgbi, "rgbi.tif")
    >>> np.array_equal(scanmend.open_infrared("rgbi.tif")[..., 0], rgbi[..., 3])
    True
    """
    name = Location.of(path)
    picture, infrared, _ = read_with_infrared(name, page, "auto")
    return _channel(name, picture, 0) if infrared is None else infrared


def read_with_infrared(path: Location, page: int | None, place: str) -> tuple[Picture, xr.DataArray | None, int | None]:
    """Return a file's picture, its infrared if `place` has any, and the number of the picture's page."""
    if pair := picture_and_infrared_page(path, page, place):
        return pair[0], pair[1], 1
    picture = read_picture(path, page)
    return picture, infrared_channel(path, picture, place), page


def picture_and_infrared_page(path: Location, page: int | None, place: str) -> tuple[Picture, xr.DataArray] | None:
    if place not in ("auto", "page") or page not in (None, 1):
        return None
    with reading(path):
        pair = _two_pages(path, sure=place == "page") if reader_of(path) is read_tiff else None
    return pair and (pair[0], _channel(path, pair[1], 0))


def infrared_channel(path: Location, picture: Picture, place: str) -> xr.DataArray | None:
    channels = picture.raster.shape[2]
    extra = COLOURS[model_of(picture.attrs, channels)]
    # A microscope's named channels, and a selection that was saved under a name, are something else.
    named = bool(picture.coords.keys() & {"channel"} or photoshop.channel_names(blob(picture.attrs, "photoshop")))
    if channels > extra and (place == "channel" or (place == "auto" and not named and _looks_infrared(picture, extra))):
        return _channel(path, picture, extra)
    if place in ("channel", "page"):
        raise InputError(f"{path} has no infrared {place}")
    return None


def _two_pages(path: Location, *, sure: bool) -> tuple[Picture, Picture] | None:
    with open_pages(path) as ((first, *further), others):
        fitting = [page for page in further or others if _may_be_infrared(page, first, sure=sure)]
        if not fitting or len(further) > 1:
            return None
        if further and not sure and (first.is_ome or first.is_imagej):
            return None
        if further and not sure:
            warn(f"page 2 of {path} is taken to be the infrared of page 1, and is not in any result")
        picture = read_page(path, first, alone=not further)
        infrared = read_page(path, max(fitting, key=lambda page: page.imagewidth), alone=False)
    turned_by = infrared.attrs if orientation_of(infrared.attrs) != 1 else picture.attrs
    return upright(picture), Picture(as_displayed(infrared.raster, turned_by), infrared.attrs)


def _may_be_infrared(page: Any, first: Any, *, sure: bool) -> bool:
    if page.samplesperpixel > 1 or page.bitspersample < 8 or page.photometric == 3:
        return False
    own, picture = (Rect(0, 0, each.imagelength, each.imagewidth) for each in (page, first))
    # After a grey page, another grey one is more likely a second page or a thumbnail.
    distinct = (first.samplesperpixel > 1 or page.is_mask) and 5 * page.imagewidth >= first.imagewidth
    return bool(own.is_proportional_to(picture) and (sure or distinct))


def _looks_infrared(picture: Picture, channel: int) -> bool:
    """Return whether a channel is unlike transparency, which is constant or mostly all or nothing."""
    rects = Rect.of(picture.raster.shape).samples(256, 4)
    values = np.concatenate([picture.raster.read(rect)[..., channel].ravel() for rect in rects])
    clear = np.mean(values == 0)
    opaque = np.mean(values == values.max())
    return bool(opaque < 1 and not (clear > 0 and clear + opaque > 0.5))


def _channel(path: Location, picture: Picture, channel: int) -> xr.DataArray:
    return as_scan(path, Picture(one_channel(picture.raster, channel)))
