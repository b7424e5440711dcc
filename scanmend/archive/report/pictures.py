"""This module draws the report's pictures. Each restoration has a folder of them, named by its identifier."""

from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image

from scanmend.archive.report import FOLDER
from scanmend.arrays import Pixels
from scanmend.io import preview
from scanmend.io.formats.reading import count_pages
from scanmend.io.mask import open_mask
from scanmend.io.scan import open_frame, open_scan
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.rect import Rect
from scanmend.restoration.record import Record

CROP = 256


def folder_of(record: Record) -> str:
    """Return the folder of a restoration's pictures, relative to the report's folder."""
    return f"pictures/{record['event']['identifier']}"


def exist(destination: Path, record: Record) -> bool:
    return (destination / FOLDER / folder_of(record)).is_dir()


def discard(destination: Path, record: Record) -> None:
    files.remove(destination / FOLDER / folder_of(record))


def put(drawn: Path, destination: Path, record: Record) -> None:
    place = destination / FOLDER / folder_of(record)
    place.parent.mkdir(parents=True, exist_ok=True)
    drawn.rename(place)


def draw(folder: Path, record: Record, scan: xr.DataArray, output: Path) -> None:
    """Save before, after and mask pictures of the reduced scan (view 0) and of its largest repairs at full size.

    For a stack, `scan` is the frame with the most damage.
    """
    damage = record["damage"]
    outputs = record["outputs"]
    paths = [Location.of(output.with_name(outputs[role]["path"])) for role in ("mask", "stains") if role in outputs]
    place = damage.get("place")
    restored = open_frame(Location.of(output), damage["page"], place) if place else open_scan(output)
    masks = [open_mask(path, page=damage["page"] if place and count_pages(path) > 1 else None) for path in paths]
    arrays = scan.data, restored.data, *(mask.data for mask in masks)
    views = [[preview.shrink(array) for array in arrays]]
    for repair in record["damage"]["largest"]:
        top, left = (max(min(repair[axis] - CROP // 2, scan.sizes[axis] - CROP), 0) for axis in "yx")
        rect = Rect(top, left, top + CROP, left + CROP) & Rect.of(scan.shape)
        views.append([np.nan_to_num(np.atleast_3d(np.asarray(array[rect.slices], float))) for array in arrays])
    white = preview.white_of(views[0][1], scan.dtype)
    model = str(scan.attrs.get("model"))
    folder.mkdir()
    for number, (before, after, *marked) in enumerate(views):
        for name, values in (("before", before), ("after", after)):
            picture = Image.fromarray(preview.displayed(values, white, model))
            picture.save(folder / f"{number}-{name}.jpg", quality=95 if number else 85, subsampling=0)
        _overlay(*(each[..., 0] > 0 for each in marked)).save(folder / f"{number}-mask.png", transparency=0)


def _overlay(damaged: Pixels, stained: Pixels | bool = False) -> Image.Image:
    picture = Image.fromarray(np.select([damaged, stained], [1, 2]).astype(np.uint8))
    picture.putpalette([0, 0, 0, *preview.MASK_COLOUR, *preview.STAIN_COLOUR])
    return picture
