"""Turning a request into lazy arrays."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scanmend import stages
from scanmend.arrays import Pixels
from scanmend.engine.elementwise import elementwise
from scanmend.errors import InputError
from scanmend.graphs.detection.detect import detect_with
from scanmend.graphs.plan.inputs import as_mask
from scanmend.io.formats.reading import count_pages, read_pages, read_picture
from scanmend.io.infrared import infrared_channel, open_infrared, picture_and_infrared_page
from scanmend.io.mask import MaskOptions
from scanmend.io.metadata.picture import Pages
from scanmend.io.scan import as_stack
from scanmend.io.stack import Stack
from scanmend.io.storage.open_files import opening_each_file_once
from scanmend.restoration.marking import marked, masks_for, scans_page
from scanmend.restoration.references import references_for
from scanmend.restoration.request import Detection, Request
from scanmend.stages.detect.detector import Detector


class OpenedScan(NamedTuple):
    scan: xr.DataArray
    mask: xr.DataArray
    keywords: dict[str, Any]  # for apply_to_frame
    page: int | None
    detector: Detector | None = None


class OpenedStack(NamedTuple):
    """A single picture is a stack of one."""

    stack: Stack
    frames: list[OpenedScan]

    def with_masks(self, masks: list[xr.DataArray]) -> "OpenedStack":
        return self._replace(frames=[each._replace(mask=mask) for each, mask in zip(self.frames, masks, strict=True)])


def open_request(request: Request) -> OpenedScan:
    """One picture. Of a file with several, the request must choose a page."""
    return open_frames(request, single=True).frames[0]


@opening_each_file_once()
def open_frames(request: Request, *, single: bool = False) -> OpenedStack:
    """Every page, unless the request chooses one."""
    _check_flags(request)
    request = dataclasses.replace(request, page=scans_page(request))
    place = request.detect.infrared if request.detect and not request.infrared else "none"
    if pair := picture_and_infrared_page(request.master, request.page, place):
        pages, request = Pages([pair[0]], {}), dataclasses.replace(request, page=1)
    elif single:
        pages = Pages([read_picture(request.master, request.page)], {})
    else:
        pages = read_pages(request.master, request.page)
    if request.first_metadata:
        pages = pages._replace(pictures=[picture.unrevised() for picture in pages.pictures])
    exclude, protect = (masks_for(request, path, MaskOptions(), pages) for path in (request.exclude, request.protect))
    references = references_for(request, pages)
    found: list[tuple[xr.DataArray, Detector | None]]
    if request.detect:
        stack = as_stack(request.master, pages)
        parts = zip(stack.frames, [pair[1]] if pair else _infrared(request, pages, place), protect, strict=True)
        found = [_detected(request, request.detect, *each) for each in parts]
    else:
        pages, masks = marked(request, pages)
        stack = as_stack(request.master, pages)
        found = [(_protected(*each), None) for each in zip(stack.frames, masks, protect, strict=True)]
    keywords = {"seed": request.seed, "soft_mask": request.soft_mask, "nan_is_damage": True}
    own = [{"exclude": barred} | each for barred, each in zip(exclude, references, strict=True)]
    frames = [
        OpenedScan(scan, mask, keywords | more, number if pages.sizes else request.page, detector)
        for number, (scan, (mask, detector), more) in enumerate(zip(stack.frames, found, own, strict=True), 1)
    ]
    return OpenedStack(stack, frames)


def _check_flags(request: Request) -> None:
    others = request.given_mask or request.mask_color or request.invert_mask or request.names_a_part()
    if request.mask_alpha and others:
        raise InputError("--mask-alpha takes the mask from the image, and goes with no other mask flag but --grow")
    if request.detect and (others or request.mask_alpha or request.soft_mask):
        raise InputError("--detect makes the mask, and goes with no other mask flag but --grow")
    if request.mask_tolerance is not None and not request.mask_color:
        raise InputError("--mask-tolerance goes with --mask-color")
    if request.mask_page is not None and request.mask_layer is not None:
        raise InputError("--mask-page and --mask-layer both choose the mask; give one of them")
    for role in ("guide", "donor"):
        if getattr(request, f"{role}_page") and not getattr(request, role):
            raise InputError(f"--{role}-page goes with --{role}")


def _protected(scan: xr.DataArray, mask: xr.DataArray, protect: xr.DataArray | None) -> xr.DataArray:
    if protect is None:
        return mask
    damage, barred = as_mask(mask, "mask", scan, scan.shape), as_mask(protect, "protection mask", scan, scan.shape)
    return mask.copy(data=elementwise(_unless, damage, barred))


def _unless(damage: Pixels, barred: Pixels) -> Pixels:
    return np.asarray(damage * ~barred)


def _infrared(request: Request, pages: Pages, place: str) -> list[xr.DataArray | None]:
    """For each page. A file of infrared has the same pages as its scan."""
    if not request.infrared:
        return [infrared_channel(request.master, picture, place) for picture in pages.pictures]
    own, wanted = count_pages(request.infrared), count_pages(request.master) if request.page else len(pages.pictures)
    if own == wanted > 1:
        return [
            open_infrared(request.infrared, page=n) for n in ([request.page] if request.page else range(1, own + 1))
        ]
    if len(pages.pictures) > 1:
        raise InputError(
            f"{request.master} has {wanted} pages, but its infrared {request.infrared} has {own}; "
            "choose one with --page N, or use --infrared none"
        )
    return [open_infrared(request.infrared)]


def _detected(
    request: Request,
    detection: Detection,
    scan: xr.DataArray,
    infrared: xr.DataArray | None,
    protect: xr.DataArray | None,
) -> tuple[xr.DataArray, Detector]:
    given = {name: value for name in ("sensitivity", "size") if (value := getattr(detection, name)) is not None}
    visible = stages.VisibleDust(**given, polarity=detection.polarity or "both", model=request.model)
    first = visible if infrared is None else stages.InfraredDust(**given)
    return detect_with(scan, first, visible, infrared=infrared, grow=request.grow, protect=protect)
