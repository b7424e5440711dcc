"""Turning a request into lazy arrays."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scanmend import stages
from scanmend.errors import InputError
from scanmend.graphs.detection.detect import detect_with
from scanmend.graphs.plan.inputs import as_mask, checked
from scanmend.graphs.tasks.values import opacity_of
from scanmend.io import mask as masks
from scanmend.io.formats.reading import read_picture
from scanmend.io.infrared import open_infrared, read_with_infrared
from scanmend.io.metadata.picture import Picture
from scanmend.io.save import save_scan
from scanmend.io.scan import as_scan
from scanmend.io.storage.spool import is_small
from scanmend.restoration.request import Detection, Request
from scanmend.stages.detect.detector import Detector

MASK_SUFFIXES = (".mask.png", ".mask.tif")


class OpenedScan(NamedTuple):
    scan: xr.DataArray
    mask: xr.DataArray
    keywords: dict[str, Any]  # for Pipeline.apply
    page: int | None
    detector: Detector | None = None


def open_request(request: Request) -> OpenedScan:
    if request.mask_alpha and (request.given_mask or request.mask_color or request.invert_mask):
        raise InputError("--mask-alpha takes the mask from the image, and goes with no other mask flag but --grow")
    exclude = masks.open_mask(request.exclude) if request.exclude else None
    keywords = {"seed": request.seed, "exclude": exclude, "soft_mask": request.soft_mask, "nan_is_damage": True}
    if request.detect:
        return _detected(request, request.detect, keywords)
    picture, mask = _marked(request, read_picture(request.master, request.page))
    scan = as_scan(request.master, picture)
    if request.protect:
        damage = as_mask(mask, "mask", scan, scan.shape)
        mask = mask.copy(data=damage * ~as_mask(masks.open_mask(request.protect), "protection mask", scan, scan.shape))
    return OpenedScan(scan, mask, keywords, request.page)


def _marked(request: Request, picture: Picture) -> tuple[Picture, xr.DataArray]:
    if request.exact_mask:
        picture = masks.transparent(request.master, picture)[1] if request.mask_alpha else picture
        return picture, masks.open_mask(request.exact_mask, soft=request.soft_mask)
    if request.mask_alpha:
        damage, picture = masks.transparent(request.master, picture)
    elif request.given_mask:
        return picture, masks.open_mask(
            request.given_mask,
            invert=request.invert_mask,
            soft=request.soft_mask,
            grow=request.grow,
            color=request.mask_color,
        )
    elif request.mask_color:
        damage = masks.painted(request.master, picture, request.mask_color, invert=request.invert_mask)
    elif picture.raster.dtype.kind == "f":
        damage = masks.not_numbers(picture)
    else:
        raise InputError("say where the damage is, with --mask, --mask-color, --mask-alpha or --detect")
    return picture, masks.labelled(request.master, damage, request.grow)


def _detected(request: Request, detection: Detection, keywords: dict[str, Any]) -> OpenedScan:
    if request.given_mask or request.mask_color or request.mask_alpha or request.invert_mask or request.soft_mask:
        raise InputError("--detect makes the mask, and goes with no other mask flag but --grow")
    place = "none" if request.infrared else detection.infrared
    picture, infrared, page = read_with_infrared(request.master, request.page, place)
    scan = as_scan(request.master, picture)
    infrared = open_infrared(request.infrared) if request.infrared else infrared
    given = {name: value for name in ("sensitivity", "size") if (value := getattr(detection, name)) is not None}
    visible = stages.VisibleDust(**given, polarity=detection.polarity or "both", model=request.model)
    first = visible if infrared is None else stages.InfraredDust(**given)
    protect = masks.open_mask(request.protect) if request.protect else None
    mask, detector = detect_with(scan, first, visible, infrared=infrared, grow=request.grow, protect=protect)
    return OpenedScan(scan, mask, keywords, page, detector)


def save_mask(opened: OpenedScan, output: Path) -> tuple[OpenedScan, Path]:
    """Save the mask just as the pipeline will take it, under a name beside `output`, and go on from that file."""
    soft = opened.keywords["soft_mask"]
    exact = checked(opened.scan, opened.mask, None, seed=0, soft=soft, nan_is_damage=True).mask
    exact = exact.map_blocks(opacity_of, dtype=np.float32) if soft else exact.astype(bool)
    # A large PNG would be spooled each time that it is read, and a tiled TIFF is not.
    path = output.with_name(output.name + MASK_SUFFIXES[soft or not is_small(exact.shape, exact.dtype)])
    if not path.exists():  # else it is of an interrupted run with the same key
        save_scan(exact, path)
    mask = masks.open_mask(path, soft=soft)
    mask.encoding = opened.mask.encoding
    return opened._replace(mask=mask), path
