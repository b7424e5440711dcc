"""Checking the references of a restoration: its guide, its donor, and the places to copy from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from scanmend.arrays import Ints
from scanmend.errors import InputError
from scanmend.graphs.plan import hidden
from scanmend.graphs.plan.inputs import Inputs, aligned, as_picture, attrs_of, describe, kept_channels
from scanmend.rect import Rect

NO_COPIES: Ints = np.empty((0, 5), np.int64)
FOREIGN_MODELS = ("cmyk", "lab", "ycbcr")


class Layout(NamedTuple):
    """How the pixels of a guide or a donor become colours of the scan."""

    shape: tuple[int, int]
    colours: tuple[int, ...]
    alpha: int | None
    channels: int  # that it shares with the scan
    gain: float = 1  # from its values to the scan's


class Depth(NamedTuple):
    dtype: np.dtype[Any]
    bits: int | None  # if a file says that its samples use fewer than the dtype has


class Reference(NamedTuple):
    pixels: da.Array  # (y, x, channel)
    layout: Layout
    depth: Depth
    name: str  # for messages


@dataclass(frozen=True, eq=False)
class References:
    depth: Depth  # of the scan
    guide: Reference | None
    donor: Reference | None
    copies: Ints  # (run, 5): y, the first x, the length, and the y and x of its source less its own

    def __bool__(self) -> bool:
        return bool(self.guide or self.donor or len(self.copies))


def checked_references(scan: Any, inputs: Inputs, guide: Any, donor: Any, copies: Ints = NO_COPIES) -> References:
    found = [
        None if array is None else _reference(array, role, scan, len(inputs.settings.colours))
        for array, role in ((guide, "guide"), (donor, "donor"))
    ]
    if found[0]:
        _check_aspect(found[0], scan, Rect.of(inputs.scan.shape))
    return References(_depth(inputs.scan, attrs_of(scan)), found[0], found[1], copies)


def copies_in(copies: Ints, rect: Rect) -> Ints:
    """The parts of the runs that lie in a rectangle, in an order that does not depend on how they were given."""
    runs = copies[(copies[:, 0] >= rect.top) & (copies[:, 0] < rect.bottom)]
    starts, ends = runs[:, 1].clip(min=rect.left), (runs[:, 1] + runs[:, 2]).clip(max=rect.right)
    runs[:, 1], runs[:, 2] = starts, ends - starts
    return np.unique(runs[ends > starts], axis=0)


def _reference(array: Any, role: str, scan: Any, wanted: int) -> Reference:
    attrs, name = attrs_of(array), describe(array, role)
    pixels = as_picture(aligned(array, scan, by_label=False), role)
    count, kept = pixels.shape[2], kept_channels(attrs, pixels.shape[2])
    alpha = attrs.get("alpha_channel") if attrs.get("alpha_channel") in kept else None
    is_bare = "model" not in attrs and not kept and getattr(array, "mode", None) != "CMYK"
    if is_bare and count in (2, 4) and (count != wanted or getattr(array, "mode", None) in ("LA", "RGBA")):
        alpha, kept = count - 1, [count - 1]
    colours = tuple(c for c in range(count) if c not in kept)
    depth = _depth(pixels, attrs)
    if hidden.is_masked(array):
        pixels = _with_nan(pixels, hidden.hidden_of(array).reshape(pixels.shape))
    elif (absent := hidden.without_data(pixels, attrs, colours)) is not None:
        pixels = _with_nan(pixels, absent[..., None])
    own, scans = attrs.get("model"), attrs_of(scan).get("model")
    if own != scans and ((scans in FOREIGN_MODELS and not is_bare) or (own in FOREIGN_MODELS and scans)):
        raise InputError(f"{name} is {own}, but {describe(scan, 'image')} is {scans}; convert it to {scans} first")
    if len(colours) not in (1, wanted) and wanted != 1 and (len(colours), wanted) != (3, 4):
        raise InputError(
            f"{name} has {len(colours)} colour channels, but {describe(scan, 'image')} has {wanted}; "
            "give it the same channels, or make it grey"
        )
    return Reference(
        pixels, Layout(Rect.of(pixels.shape).shape, colours, alpha, min(len(colours), wanted)), depth, name
    )


def _with_nan(pixels: da.Array, absent: Any) -> da.Array:
    return da.where(absent, np.float32("nan"), pixels).rechunk({2: -1})  # type: ignore[no-any-return]


def _depth(pixels: da.Array, attrs: dict[Any, Any]) -> Depth:
    bits, full = attrs.get("bits", 0), 8 * pixels.dtype.itemsize
    return Depth(pixels.dtype, bits if pixels.dtype.kind == "u" and full // 2 * (full > 8) < bits < full else None)


def _check_aspect(guide: Reference, scan: Any, whole: Rect) -> None:
    """The sides of a small guide were rounded, by up to a pixel each."""
    (height, width), (rows, columns) = whole.shape, guide.layout.shape
    if abs(rows * width - columns * height) < width + height or whole.is_proportional_to(Rect.of((rows, columns))):
        return
    turned = whole.is_proportional_to(Rect.of((columns, rows)))
    cure = f"it must show the whole image, at a size such as {columns}x{max(round(columns * height / width), 1)}"
    raise InputError(
        f"{guide.name} is {columns}x{rows} pixels (width x height), but {describe(scan, 'image')} is {width}x{height}, "
        f"which is another aspect ratio; {'it may be turned by a quarter' if turned else cure}"
    )
