"""This module checks the references of a restoration: its guide, its donor, and the places to copy from."""

import uuid
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task

from scanmend.arrays import Ints, Pixels
from scanmend.engine import rasters
from scanmend.engine.sources import ChunkedArray
from scanmend.errors import InputError, warn
from scanmend.graphs.plan import hidden
from scanmend.graphs.plan.damage_map import CELL, Damage
from scanmend.graphs.plan.inputs import Inputs, aligned, as_picture, attrs_of, describe, kept_channels
from scanmend.rect import Rect
from scanmend.stages.reference.sampling import BitDepth

NO_COPIES: Ints = np.empty((0, 5), np.int64)
FOREIGN_MODELS = ("cmyk", "lab", "ycbcr")
COMPARED_CELLS = 8


class ReferenceFormat(NamedTuple):
    """This says how the pixels of a guide or a donor become colours of the scan."""

    shape: tuple[int, int]
    colours: tuple[int, ...]
    alpha: int | None
    channels: int  # that it shares with the scan
    gain: float = 1  # from its values to the scan's


class Reference(NamedTuple):
    pixels: da.Array  # (y, x, channel)
    format: ReferenceFormat
    depth: BitDepth
    name: str  # for messages


@dataclass(frozen=True, eq=False)
class References:
    depth: BitDepth  # of the scan
    guide: Reference | None
    donor: Reference | None
    copies: Ints  # (run, 5): y, the first x, the length, and the y and x of its source less its own

    def __bool__(self) -> bool:
        return bool(self.guide or self.donor or len(self.copies))


def checked_references(
    scan: Any, inputs: Inputs, guide: Any, donor: Any, copies: Ints = NO_COPIES, damage: Damage | None = None
) -> References:
    """Check the guide and the donor. One that is the scan itself would put the damage back, and is left out."""

    def usable(array: Any, role: str) -> Reference | None:
        if array is None:
            return None
        reference = _reference(array, role, scan, len(inputs.settings.colours))
        if not _shows_the_damage(reference.pixels, inputs.scan, damage):
            return reference
        if _have_one_source(array, scan):
            warn(f"{describe(scan, 'image')} is its own {role}, so it is filled without one")
            return None
        warn(
            f"{reference.name} has the same pixels as {describe(scan, 'image')} in the damage, so the fill repeats them"
        )
        return reference

    guide = usable(guide, "guide")
    donor = usable(donor, "donor")
    if guide:
        _check_aspect(guide, scan, Rect.of(inputs.scan.shape))
    return References(_depth(inputs.scan, attrs_of(scan)), guide, donor, copies)


def copies_in(copies: Ints, rect: Rect) -> Ints:
    """Cut the runs to a rectangle, and put them in an order that does not depend on how they were given."""
    runs = copies[(copies[:, 0] >= rect.top) & (copies[:, 0] < rect.bottom)]
    starts = runs[:, 1].clip(min=rect.left)
    ends = (runs[:, 1] + runs[:, 2]).clip(max=rect.right)
    runs[:, 1] = starts
    runs[:, 2] = ends - starts
    return np.unique(runs[ends > starts], axis=0)


def _reference(array: Any, role: str, scan: Any, wanted: int) -> Reference:
    attrs = attrs_of(array)
    name = describe(array, role)
    pixels = as_picture(aligned(array, scan, by_label=False), role)
    count = pixels.shape[2]
    kept = kept_channels(attrs, count)
    alpha = attrs.get("alpha_channel") if attrs.get("alpha_channel") in kept else None
    is_bare = "model" not in attrs and not kept and getattr(array, "mode", None) != "CMYK"
    if is_bare and count in (2, 4) and (count != wanted or getattr(array, "mode", None) in ("LA", "RGBA")):
        alpha = count - 1
        kept = [alpha]
    colours = tuple(c for c in range(count) if c not in kept)
    depth = _depth(pixels, attrs)
    if hidden.is_masked(array):
        pixels = _with_nan(pixels, hidden.hidden_of(array).reshape(pixels.shape))
    elif (absent := hidden.without_data(pixels, attrs, colours)) is not None:
        pixels = _with_nan(pixels, absent[..., None])
    own = attrs.get("model")
    scans = attrs_of(scan).get("model")
    if own != scans and ((scans in FOREIGN_MODELS and not is_bare) or (own in FOREIGN_MODELS and scans)):
        raise InputError(f"{name} is {own}, but {describe(scan, 'image')} is {scans}; convert it to {scans} first")
    if len(colours) not in (1, wanted) and wanted != 1 and (len(colours), wanted) != (3, 4):
        raise InputError(
            f"{name} has {len(colours)} colour channels, but {describe(scan, 'image')} has {wanted}; "
            "give it the same channels, or make it grey"
        )
    return Reference(
        pixels, ReferenceFormat(Rect.of(pixels.shape).shape, colours, alpha, min(len(colours), wanted)), depth, name
    )


def _shows_the_damage(pixels: da.Array, scan: da.Array, damage: Damage | None) -> bool:
    """Tell whether a picture equals the scan in its worst cells. Without damage to go by, the names decide."""
    if damage is None or (pixels.shape, pixels.dtype) != (scan.shape, scan.dtype):
        return bool(pixels.name == scan.name)
    counts = damage.whole().counts
    found = np.flatnonzero(counts)
    worst = found[np.argsort(counts.ravel()[found], kind="stable")[-COMPARED_CELLS:]]
    cells = [divmod(int(number), counts.shape[1]) for number in worst]
    rects = [Rect(y, x, y + 1, x + 1).scaled(CELL) & Rect.of(scan.shape) for y, x in cells]
    name = f"same-{uuid.uuid4().hex}"
    ours = ChunkedArray(scan)
    theirs = ChunkedArray(pixels)
    tasks = [Task((name, n), _are_equal, ours.take(rect), theirs.take(rect)) for n, rect in enumerate(rects)]
    return bool(tasks) and all(rasters.compute(scan, tasks, [pixels]))


def _are_equal(one: Pixels, other: Pixels) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def _have_one_source(one: Any, other: Any) -> bool:
    """Tell whether two pictures come from one file or one array.

    Equal values alone decide nothing, or the values under the mask would have an effect on the fill.
    """
    one, other = (each.data if isinstance(each, xr.DataArray) else each for each in (one, other))
    if isinstance(one, da.Array) and isinstance(other, da.Array):
        ours = rasters.paths_read(one)
        theirs = rasters.paths_read(other)
        if ours or theirs:
            return any(path.lies_in(each) for path in ours for each in theirs)
        return not one.dask.layers.keys().isdisjoint(other.dask.layers)
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.may_share_memory(one, other)
    return one is other


def _with_nan(pixels: da.Array, absent: Any) -> da.Array:
    return da.where(absent, np.float32("nan"), pixels).rechunk({2: -1})  # type: ignore[no-any-return]


def _depth(pixels: da.Array, attrs: dict[Any, Any]) -> BitDepth:
    bits = attrs.get("bits", 0)
    full = 8 * pixels.dtype.itemsize
    return BitDepth(pixels.dtype, bits if pixels.dtype.kind == "u" and full // 2 * (full > 8) < bits < full else None)


def _check_aspect(guide: Reference, scan: Any, whole: Rect) -> None:
    """Refuse a guide of another aspect ratio. The sides of a small one may be rounded, by up to a pixel each."""
    height, width = whole.shape
    rows, columns = guide.format.shape
    if abs(rows * width - columns * height) < width + height or whole.is_proportional_to(Rect.of((rows, columns))):
        return
    turned = whole.is_proportional_to(Rect.of((columns, rows)))
    cure = f"it must show the whole image, at a size such as {columns}x{max(round(columns * height / width), 1)}"
    raise InputError(
        f"{guide.name} is {columns}x{rows} pixels (width x height), but {describe(scan, 'image')} is {width}x{height}, "
        f"which is another aspect ratio; {'it may be turned by a quarter' if turned else cure}"
    )
