"""This module opens the masks that a request names, in other files or in the scan's own."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import xarray as xr

from scanmend.arrays import Flags, Pixels
from scanmend.engine.rasters import Derived, Raster, has_nan
from scanmend.errors import InputError
from scanmend.io.formats.reading import count_pages
from scanmend.io.marks import paint, parts
from scanmend.io.marks.brightness import transparent
from scanmend.io.mask import MaskOptions, labelled, open_masks
from scanmend.io.metadata.picture import COLOURS, Pages, Picture, model_of
from scanmend.io.storage.location import Location
from scanmend.rect import Rect
from scanmend.restoration.request import Request


def scans_page(request: Request) -> int | None:
    """Return the page to restore. Where one of a file's two pages is the mask, the other is the scan."""
    if request.given_mask not in (None, request.master):
        return request.page
    page = request.mask_page if request.mask_layer is None else parts.layers_page(request.master, request.mask_layer)
    if page is None or request.page not in (None, page):
        return request.page
    if request.page is None and (count := count_pages(request.master)) > 1:
        if count == 2 and page <= 2:
            return 3 - page
        raise InputError(f"{request.master} has {count} pages; say which is the scan with --page N")
    if page == (request.page or 1) and request.mask_channel is None and not request.mask_color:
        raise InputError(f"page {page} of {request.master} cannot be both the scan and its mask; choose another")
    return request.page


def given_masks(request: Request, pages: Pages) -> tuple[Pages, Sequence[xr.DataArray]]:
    """Return the pages as they are to be restored, and the mask of each."""
    path = request.master
    pictures = pages.pictures
    damage: Sequence[Raster] = ()
    if request.mask_alpha:
        damage, opaque = zip(*(transparent(path, picture) for picture in pictures), strict=True)
        pages = pages._replace(pictures=list(opaque))
    elif (channel := request.own_channel()) is not None:
        pages = pages._replace(pictures=[_keeping(path, picture, channel) for picture in pictures])
    if request.exact_mask:
        return pages, masks_of_pages(request.exact_mask, MaskOptions(soft=request.soft_mask), path, request.page, pages)
    if request.given_mask or request.names_a_part():
        options = MaskOptions(
            invert=request.invert_mask,
            soft=request.soft_mask,
            grow=request.grow,
            color=request.mask_color,
            tolerance=request.mask_tolerance,
            page=request.mask_page,
            layer=request.mask_layer,
            channel=request.mask_channel,
        )
        return pages, masks_of_pages(request.given_mask or path, options, path, request.page, pages)
    if colour := request.mask_color:
        invert = request.invert_mask
        damage = [
            paint.painted(path, each, colour, invert=invert, tolerance=request.mask_tolerance) for each in pictures
        ]
        if not invert:
            paint.check_paint(path, list(zip(pictures, damage, strict=True)), colour, request.grow)
    elif not damage and all(picture.raster.dtype.kind == "f" for picture in pictures):
        damage = [Derived(picture.raster, has_nan) for picture in pictures]
    elif not damage and request.stains:
        damage = [Derived(picture.raster, _nowhere) for picture in pictures]
    elif not damage:
        raise InputError(
            "say where the damage is, with --mask, --mask-color, --mask-alpha, --mask-layer, --mask-channel or --detect"
        )
    return pages, [labelled(path, raster, request.grow) for raster in damage]


def _nowhere(pixels: Pixels) -> Flags:
    return np.zeros(pixels.shape[:2], bool)


def why_empty(request: Request) -> str | None:
    """Name the likely cause of a mask that marks nothing. Paint that was not found has its own warning."""
    file = request.given_mask or request.master
    if request.exact_mask or (request.mask_color and not request.invert_mask and not request.protect):
        return None
    if request.stains and not (request.given_mask or request.names_a_part() or request.mask_alpha):
        return None
    if request.detect:
        cause = f"no damage was found in {request.master}; a higher --sensitivity finds more"
    elif request.mask_alpha:
        cause = f"{request.master} is opaque everywhere; erase the damage, and save it with its transparency"
    elif request.given_mask or request.names_a_part():
        blank = "white" if request.invert_mask else "black or transparent"
        cause = f"{file} is all {blank}; the paint may be on a layer that was hidden, or in another page or channel"
    else:
        cause = f"{request.master} has no NaN; say where the damage is with --mask or --detect"
    return f"all that is marked may lie under {request.protect}; or else {cause}" if request.protect else cause


def masks_of_pages(
    path: Location, options: MaskOptions, master: Location, page: int | None, pages: Pages
) -> list[xr.DataArray]:
    """Open a mask for each of the master's `pages`. A chosen `page` is also taken of a mask that has as many."""
    follows = page and options.page is None and options.layer is None
    if follows and 1 < count_pages(path) == count_pages(master):
        options = dataclasses.replace(options, page=page)
    return open_masks(path, options, [Rect.of(each.raster.shape).shape for each in pages.pictures], pages.sizes)


def _keeping(path: Location, picture: Picture, channel: str | int) -> Picture:
    """Mark an extra channel that holds the mask as one to keep, so that it is neither filled nor taken for alpha."""
    _, index = parts.channel_of(path, picture, channel)
    attrs = picture.attrs
    if index < COLOURS[model_of(attrs, picture.raster.shape[2])]:
        return picture
    attrs = {name: value for name, value in attrs.items() if (name, value) != ("alpha_channel", index)}
    return dataclasses.replace(
        picture, attrs=attrs | {"kept_channels": sorted({*attrs.get("kept_channels", ()), index})}
    )
