"""The first step of a restoration opens every file that a request names, as lazy arrays."""

import dataclasses
from typing import NamedTuple

import xarray as xr

from scanmend.arrays import Ints
from scanmend.errors import InputError
from scanmend.graphs.plan.references import NO_COPIES
from scanmend.io.formats.reading import count_pages, read_pages, read_picture
from scanmend.io.infrared import infrared_channel, open_infrared, picture_and_infrared_page
from scanmend.io.mask import MaskOptions
from scanmend.io.metadata.picture import Pages
from scanmend.io.scan import as_stack
from scanmend.io.stack import Stack
from scanmend.io.storage.open_files import opening_each_file_once
from scanmend.restoration.copies import read_copies
from scanmend.restoration.marking import given_masks, masks_of_pages, scans_page, why_empty
from scanmend.restoration.references import open_references
from scanmend.restoration.request import Request


class OpenedFrame(NamedTuple):
    """This is one picture to restore, with all that belongs to it."""

    scan: xr.DataArray
    page: int | None
    mask: xr.DataArray | None  # None if the damage is to be detected
    stains: xr.DataArray | None
    infrared: xr.DataArray | None
    protect: xr.DataArray | None
    exclude: xr.DataArray | None
    guide: xr.DataArray | None
    donor: xr.DataArray | None


class OpenedScan(NamedTuple):
    """These are all the inputs of a restoration. A single picture is a stack of one frame."""

    name: str  # for messages
    stack: Stack
    frames: list[OpenedFrame]
    copies: Ints
    soft_mask: bool
    why_empty: str | None  # the likely cause, should the mask turn out to mark nothing


@opening_each_file_once()
def open_files(request: Request, *, single: bool = False) -> OpenedScan:
    """Open every page, unless the request chooses one. With `single`, it must choose one of several."""
    request.check()
    request = dataclasses.replace(request, page=scans_page(request))
    place = request.detect.infrared if request.detect and not request.infrared else "none"
    if with_infrared := picture_and_infrared_page(request.master, request.page, place):
        pages = Pages([with_infrared[0]], {})
        request = dataclasses.replace(request, page=1)
    elif single:
        pages = Pages([read_picture(request.master, request.page)], {})
    else:
        pages = read_pages(request.master, request.page)
    if request.first_metadata:
        pages = pages._replace(pictures=[picture.unrevised() for picture in pages.pictures])

    nothing = [None] * len(pages.pictures)
    excluded, protected, stains = (
        masks_of_pages(path, MaskOptions(), request.master, request.page, pages) if path else nothing
        for path in (request.exclude, request.protect, request.stains)
    )
    guides, donors = open_references(request, pages)
    copies = read_copies(request.copies) if request.copies else NO_COPIES
    pages, masks = (pages, nothing) if request.detect else given_masks(request, pages)
    infrared = [with_infrared[1]] if with_infrared else _infrared(request, pages, place) if request.detect else nothing
    stack = as_stack(request.master, pages)
    numbers = range(1, len(pages.pictures) + 1) if pages.sizes else [request.page]
    frames = map(OpenedFrame, stack.frames, numbers, masks, stains, infrared, protected, excluded, guides, donors)
    return OpenedScan(str(request.master), stack, list(frames), copies, request.soft_mask, why_empty(request))


def _infrared(request: Request, pages: Pages, place: str) -> list[xr.DataArray | None]:
    """Open each page's infrared, if it has any. A file of infrared has the same pages as its scan."""
    if not request.infrared:
        return [infrared_channel(request.master, picture, place) for picture in pages.pictures]
    own = count_pages(request.infrared)
    wanted = count_pages(request.master) if request.page else len(pages.pictures)
    if own == wanted > 1:
        numbers = [request.page] if request.page else range(1, own + 1)
        return [open_infrared(request.infrared, page=number) for number in numbers]
    if len(pages.pictures) > 1:
        raise InputError(
            f"{request.master} has {wanted} pages, but its infrared {request.infrared} has {own}; "
            "choose one with --page N, or use --infrared none"
        )
    return [open_infrared(request.infrared)]
