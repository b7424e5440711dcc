"""Saving the mask just as the pipeline takes it, for a record, and so that detection runs only once."""

from pathlib import Path

import numpy as np
import xarray as xr

from scanmend.arrays import marked
from scanmend.engine.elementwise import elementwise
from scanmend.graphs.plan.inputs import checked
from scanmend.graphs.tasks.values import opacity_of
from scanmend.io.mask import MaskOptions, open_masks
from scanmend.io.save import save_stack
from scanmend.io.stack import PLANE, Stack
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import is_small
from scanmend.rect import Rect
from scanmend.restoration.opening import OpenedStack

MASK_SUFFIXES = (".mask.png", ".mask.tif")


def save_mask(opened: OpenedStack, output: Path) -> tuple[OpenedStack, Path]:
    """Save it under a name beside `output`, and go on from that file. Frames that differ get a page each."""
    soft = opened.frames[0].keywords["soft_mask"]
    exact = [checked(each.scan, each.mask, None, seed=0, soft=soft, nan_is_damage=True).mask for each in opened.frames]
    exact = exact[:1] if len({mask.name for mask in exact}) == 1 else exact
    exact = [elementwise(opacity_of if soft else marked, mask) for mask in exact]
    # A large PNG would be spooled each time that it is read, and a tiled TIFF is not.
    tiff = soft or len(exact) > 1 or not is_small(exact[0].shape, exact[0].dtype)
    path = output.with_name(output.name + MASK_SUFFIXES[tiff])
    if not path.exists():  # else it is of an interrupted run with the same key
        pages = [xr.DataArray(elementwise(np.atleast_3d, mask), dims=PLANE) for mask in exact]
        save_stack(Stack(pages, {"page": len(pages)}), Location.of(path), overwrite=True)
    shapes = [Rect.of(each.scan.shape).shape for each in opened.frames]
    masks = open_masks(Location.of(path), MaskOptions(soft=soft), shapes, opened.stack.sizes)
    for mask, each in zip(masks, opened.frames, strict=True):
        mask.encoding = each.mask.encoding
    return opened.with_masks(masks), path
