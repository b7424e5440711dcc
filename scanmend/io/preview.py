"""This module makes small 8-bit pictures of scans, for previews and reports."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef
from PIL import Image, ImageDraw

from scanmend.arrays import Pixels, usual_white
from scanmend.engine import rasters
from scanmend.errors import InputError
from scanmend.io.storage.location import Location
from scanmend.io.storage.work_folder import staged
from scanmend.rect import Rect

SIDE = 900
MASK_COLOUR = (255, 0, 80)
STAIN_COLOUR = (150, 70, 240)
FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP"}


class Views(NamedTuple):
    """This holds a scan and its masks, all reduced to the size of a preview."""

    scan: Pixels
    marked: Pixels
    dtype: np.dtype[np.generic]
    model: str
    stained: Pixels | None = None


def check_preview(path: Location, outputs: Sequence[Location]) -> None:
    if path.suffix not in FORMATS:
        raise InputError(f"cannot write the preview {path}: its name must end in one of {', '.join(FORMATS)}")
    os.fspath(path)  # which refuses a URL
    for output in outputs:
        if path.lies_in(output):
            raise InputError(f"the preview {path} would overwrite the output {output}")


def reduced_views(scan: xr.DataArray, mask: xr.DataArray, stains: xr.DataArray | None = None) -> Views:
    stained = None if stains is None else _reduced_flags(stains)
    return Views(shrink(scan.data), _reduced_flags(mask), scan.dtype, str(scan.attrs.get("model")), stained)


def _reduced_flags(mask: xr.DataArray) -> Pixels:
    return shrink(mask.data != 0)[..., 0] > 0


def save_comparison(path: Location, views: Views, others: Mapping[str, xr.DataArray]) -> float:
    """Save the scan, its mask and some labelled results side by side, and return the value shown as white."""
    small = {"before": views.scan} | {label: shrink(other.data) for label, other in others.items()}
    white = white_of(list(small.values())[-1], views.dtype)  # the damage itself may be brighter than anything real
    panels = [(label, displayed(values, white, views.model)) for label, values in small.items()]
    panels.insert(1, ("mask", overlaid(panels[0][1], views.marked, views.stained)))
    save_panels(Path(path), panels)
    return white


def save_panels(path: Path, panels: Sequence[tuple[str, Pixels]], columns: int = 4) -> None:
    """Save labelled RGB pictures of one size as a grid."""
    with staged(path) as file:
        sheet_of(panels, columns).save(file, FORMATS[path.suffix.lower()], quality=88)


def sheet_of(panels: Sequence[tuple[str, Pixels]], columns: int) -> Image.Image:
    """Lay labelled RGB pictures of one size out as a grid."""
    height, width = panels[0][1].shape[:2]
    columns = min(columns, len(panels))
    gap = 4
    caption = 18
    sheet = Image.new("RGB", (columns * (width + gap) - gap, -(-len(panels) // columns) * (height + caption)), "white")
    for index, (label, panel) in enumerate(panels):
        left, top = index % columns * (width + gap), index // columns * (height + caption)
        sheet.paste(Image.fromarray(panel), (left, top + caption))
        ImageDraw.Draw(sheet).text((left + 2, top + 2), label, fill="black", font_size=13)
    return sheet


def shrink(array: da.Array, side: int = SIDE) -> Pixels:
    """Reduce an array by block means to a float (y, x, channel) array no larger than `side`, in one streaming pass."""
    array = (array[..., None] if array.ndim == 2 else array).rechunk({2: -1})
    factor = math.ceil(max(array.shape[:2]) / side)
    name = f"shrink-{side}-{array.name}"
    chunks = list(rasters.chunk_rects(array.chunks))
    tasks = [Task((name, *index), block_sums, TaskRef((array.name, *index)), rect, factor) for index, rect in chunks]
    sums = np.zeros((*Rect.of(array.shape).reduced(factor).shape, array.shape[2]))
    for (_, rect), part in zip(chunks, rasters.compute(array, tasks), strict=True):
        sums[rect.reduced(factor).slices] += part
    heights, widths = (np.minimum(factor, size - np.arange(0, size, factor)) for size in array.shape[:2])
    return np.asarray(sums / np.outer(heights, widths)[..., None])


def block_sums(chunk: Pixels, rect: Rect, factor: int) -> Pixels:
    """Sum a chunk that lies at `rect` over the squares of a grid whose side is `factor`."""
    sums = np.nan_to_num(chunk, posinf=0, neginf=0) if chunk.dtype.kind == "f" else chunk
    for axis, start in enumerate(rect[:2]):
        cuts = np.maximum(np.arange(-(start % factor), chunk.shape[axis], factor), 0)
        sums = np.add.reduceat(sums, cuts, axis=axis, dtype=np.float64)
    return sums


def white_of(values: Pixels, dtype: np.dtype[np.generic]) -> float:
    """Return the value to show as white."""
    return usual_white(float(np.abs(values).max()), dtype)


def displayed(values: Pixels, white: float, model: str) -> Pixels:
    """Convert float (y, x, channel) values to 8-bit RGB, with no colour management. Lab and YCbCr become grey."""
    if model == "cmyk":
        values = (white - values[..., :3]) * (1 - values[..., 3:4] / white)
    elif model in ("grey", "lab", "ycbcr"):
        values = values[..., :1]
    colours = values[..., :3] if values.shape[2] >= 3 else values[..., :1].repeat(3, axis=2)
    return np.asarray(np.rint(np.clip(colours / white, 0, 1) * 255), np.uint8)


def overlaid(picture: Pixels, marked: Pixels, stained: Pixels | None = None) -> Pixels:
    pale = picture // 2 + 64
    if stained is not None:  # the picture under a stain is kept, so it shows through
        pale[stained] = picture[stained] // 2 + np.array(STAIN_COLOUR, np.uint8) // 2
    return np.where(marked[..., None], np.array(MASK_COLOUR, np.uint8), pale)
