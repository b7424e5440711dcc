"""This module saves the mask just as the pipeline takes it, for a record, and so that detection runs only once."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from scanmend.arrays import marked
from scanmend.engine.elementwise import elementwise
from scanmend.graphs.plan.inputs import checked
from scanmend.io.mask import MaskOptions, open_masks
from scanmend.io.save import save_stacks
from scanmend.io.stack import PLANE, Stack
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import is_small
from scanmend.rect import Rect
from scanmend.stages.prepare.values import opacity_of

MASK_SUFFIXES = (".mask.png", ".mask.tif")
STAINS_SUFFIXES = (".stains.png", ".stains.tif")


def save_masks(
    stack: Stack, masks: Sequence[xr.DataArray], beside: Path, *, soft: bool, suffixes: tuple[str, str] = MASK_SUFFIXES
) -> tuple[list[xr.DataArray], Path]:
    """Save each frame's mask, and return the masks as read from that file. Masks that differ get a page each."""
    exact = [
        checked(scan, mask, None, seed=0, soft=soft, nan_is_damage=suffixes == MASK_SUFFIXES).mask
        for scan, mask in zip(stack.frames, masks, strict=True)
    ]
    exact = exact[:1] if len({mask.name for mask in exact}) == 1 else exact
    exact = [elementwise(opacity_of if soft else marked, mask) for mask in exact]
    # A large PNG would be spooled each time that it is read, and a tiled TIFF is not.
    tiff = soft or len(exact) > 1 or not is_small(exact[0].shape, exact[0].dtype)
    path = beside.with_name(beside.name + suffixes[tiff])
    if not path.exists():  # else it is of an interrupted run with the same key
        pages = [xr.DataArray(elementwise(np.atleast_3d, mask), dims=PLANE) for mask in exact]
        save_stacks({Location.of(path): Stack(pages, {"page": len(pages)})}, overwrite=True)
    shapes = [Rect.of(scan.shape).shape for scan in stack.frames]
    saved = open_masks(Location.of(path), MaskOptions(soft=soft), shapes, stack.sizes)
    for mask, original in zip(saved, masks, strict=True):
        mask.encoding = original.encoding
    return saved, path
