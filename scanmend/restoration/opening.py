"""Turning an order into lazy arrays."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scanmend import stages
from scanmend.errors import InputError, warn
from scanmend.graphs.detection.detect import detect_with
from scanmend.graphs.inputs import as_mask, checked
from scanmend.graphs.values import opacity_of
from scanmend.io import mask as masks
from scanmend.io.formats import read_picture
from scanmend.io.infrared import open_infrared, read_with_infrared
from scanmend.io.picture import Picture
from scanmend.io.save import save_scan
from scanmend.io.scan import as_scan
from scanmend.io.spool import is_small
from scanmend.restoration.order import Detection, Order
from scanmend.stages.detect.detector import Detector


class Opened(NamedTuple):
    scan: xr.DataArray
    mask: xr.DataArray
    keywords: dict[str, Any]  # for Pipeline.apply
    page: int | None
    detector: Detector | None = None


def open_order(order: Order) -> Opened:
    if order.mask_alpha and (order.given_mask or order.mask_color or order.invert_mask):
        raise InputError("--mask-alpha takes the mask from the image, and goes with no other mask flag but --grow")
    exclude = masks.open_mask(order.exclude) if order.exclude else None
    keywords = {"seed": order.seed, "exclude": exclude, "soft_mask": order.soft_mask, "nan_is_damage": True}
    if order.detect:
        return _detected(order, order.detect, keywords)
    picture, mask = _marked(order, read_picture(order.master, order.page))
    scan = as_scan(order.master, picture)
    if order.protect:
        damage = as_mask(mask, "mask", scan, scan.shape)
        mask = mask.copy(data=damage * ~as_mask(masks.open_mask(order.protect), "protection mask", scan, scan.shape))
    return Opened(scan, mask, keywords, order.page)


def _marked(order: Order, picture: Picture) -> tuple[Picture, xr.DataArray]:
    if order.mask_alpha:
        damage, picture = masks.transparent(order.master, picture)
    elif order.given_mask:
        return picture, masks.open_mask(
            order.given_mask, invert=order.invert_mask, soft=order.soft_mask, grow=order.grow, color=order.mask_color
        )
    elif order.mask_color:
        damage = masks.painted(order.master, picture, order.mask_color, invert=order.invert_mask)
    elif picture.raster.dtype.kind == "f":
        damage = masks.not_numbers(picture)
    else:
        raise InputError("say where the damage is, with --mask, --mask-color, --mask-alpha or --detect")
    return picture, masks.labelled(order.master, damage, order.grow)


def _detected(order: Order, detection: Detection, keywords: dict[str, Any]) -> Opened:
    if order.given_mask or order.mask_color or order.mask_alpha or order.invert_mask or order.soft_mask:
        raise InputError("--detect makes the mask, and goes with no other mask flag but --grow")
    place = "none" if order.infrared else detection.infrared
    picture, infrared, page = read_with_infrared(order.master, order.page, place)
    scan = as_scan(order.master, picture)
    infrared = open_infrared(order.infrared) if order.infrared else infrared
    given = {name: value for name in ("sensitivity", "size") if (value := getattr(detection, name)) is not None}
    visible = stages.VisibleDust(**given, polarity=detection.polarity or "both", model=order.model)
    first = visible if infrared is None else stages.InfraredDust(**given)
    protect = masks.open_mask(order.protect) if order.protect else None
    mask, detector = detect_with(scan, first, visible, infrared=infrared, grow=order.grow, protect=protect)
    return Opened(scan, mask, keywords, page, detector)


def settle_mask(opened: Opened, output: Path) -> tuple[Opened, Path]:
    """Save the mask just as the pipeline will take it, under a name beside `output`, and go on from that file."""
    soft = opened.keywords["soft_mask"]
    exact = checked(opened.scan, opened.mask, None, seed=0, soft=soft, nan_is_damage=True).mask
    exact = exact.map_blocks(opacity_of, dtype=np.float32) if soft else exact.astype(bool)
    # A large PNG would be spooled each time that it is read, and a tiled TIFF is not.
    suffix = ".png" if not soft and is_small(exact.shape, exact.dtype) else ".tif"
    path = output.with_name(f"{output.name}.mask{suffix}")
    save_scan(exact, path)
    mask = masks.open_mask(path, soft=soft)
    mask.encoding = opened.mask.encoding
    return opened._replace(mask=mask), path


def doubt_large_mask(layers: xr.Dataset) -> None:
    share = layers.damaged_pixels / (layers.sizes["y"] * layers.sizes["x"])
    if share > 0.5:
        warn(f"{share:.0%} of the picture is masked; if the mask is the wrong way round, try --invert-mask")
