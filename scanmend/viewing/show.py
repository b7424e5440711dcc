"""This module draws a scan, a mask or the layers of a pipeline."""

import math
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.arrays import Pixels
from scanmend.errors import InputError
from scanmend.io import preview
from scanmend.io.metadata.picture import model_of
from scanmend.io.save import stores_read
from scanmend.io.stack import Stack
from scanmend.rect import Rect
from scanmend.viewing import colours
from scanmend.viewing.picture import Picture
from scanmend.viewing.reduction import reduced_regions

PANEL_SIDE = 512  # the most pixels on a side of one among several layers
COLUMNS = 3
LEAST_WIDTH = 200  # of a panel, so that its caption fits
Kind = Literal["picture", "signed", "mask", "labels", "sources"]


class _Layer(NamedTuple):
    name: str
    kind: Kind
    pixels: da.Array  # (y, x, channel)
    model: str | None  # of its colours, if it says


def show(array: Any, region: tuple[slice, slice] | None = None) -> Picture:
    """Draw a scan, a mask, one layer, or all the layers of a pipeline.

    Only the region is computed, and the layers share their stages. A large region is reduced as it streams past, and a
    small one is enlarged without smoothing. There is no colour management.

    Parameters
    ----------
    array : array_like or xarray.Dataset
        A (y, x) or (y, x, channel) array, or the result of `Pipeline.apply`. A Boolean array is a mask, and is white
        wherever it marks anything. ``texture`` and ``misfit`` are stretched around a middle grey, ``segments`` get a
        colour each, and ``sources`` are coloured by their direction. A series, such as ``energy``, is left out.
    region : tuple of two slices, optional
        The rows and the columns to show, such as ``np.s_[100:300, 200:500]``. By default all are shown.

    Returns
    -------
    object
        A picture that a notebook displays. Its method ``save(path, *, overwrite=False)`` writes it to a file, and
        ``pixels`` is its 8-bit (y, x, 3) array.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> layers = scanmend.get_pipeline("default").apply(np.full((200, 200, 3), 90, np.uint8), np.eye(200))
    >>> scanmend.show(layers, np.s_[:100, :100]).save("layers.png")
    >>> scanmend.show(layers.restored).pixels[0, 0].tolist()
    [90, 90, 90]
    """
    is_sheet = isinstance(array, xr.Dataset)
    layers = [_layer(each, in_sheet=True) for each in array.values() if each.ndim > 1] if is_sheet else [_layer(array)]
    if len({layer.pixels.shape[:2] for layer in layers}) != 1:
        raise InputError("show needs a Dataset with at least one picture, and all its pictures must be of one size")
    rect = _rect_of(region, layers[0].pixels.shape)
    side = PANEL_SIDE if len(layers) > 1 else preview.SIDE
    factor = math.ceil(max(rect.shape) / side)
    reduced = reduced_regions([(each.pixels, each.kind not in ("labels", "sources")) for each in layers], rect, factor)

    # The pictures of one pipeline get one white and one colour model, which only `restored` may know.
    first = next((n for n, layer in enumerate(layers) if layer.kind == "picture"), 0)
    white = preview.white_of(reduced[first], layers[first].pixels.dtype)
    zoom = max(PANEL_SIDE // max(rect.shape), 1)
    panels = []
    for layer, values in zip(layers, reduced, strict=True):
        caption, panel = _panel(layer._replace(model=layer.model or layers[first].model), values, white, rect, factor)
        panels.append((caption, panel.repeat(zoom, axis=0).repeat(zoom, axis=1)))
    pixels = _sheet(panels) if is_sheet else panels[0][1]
    return Picture(pixels, stores_read([layer.pixels for layer in layers]))


def _layer(array: Any, *, in_sheet: bool = False) -> _Layer:
    """Bring an array into one form, and tell from its name, dtype and dimensions what it holds."""
    try:
        frames = Stack.of(array.reset_coords(drop=True) if isinstance(array, xr.DataArray) else array).frames
    except InputError:
        raise InputError(
            f"show takes a (y, x) or (y, x, channel) array of real numbers, or a pipeline's layers, not {_named(array)}"
        ) from None
    if len(frames) > 1:
        raise InputError(f"show takes one frame, not a stack of {len(frames)}; choose one with .isel")
    frame = frames[0]
    name = str(getattr(array, "name", None))
    is_whole = frame.dtype.kind in "iu"
    kind: Kind = "picture"
    if frame.dtype == bool and "model" not in frame.attrs:
        kind = "mask"
    elif is_whole and frame.shape[2] == 2 and (name == "sources" or "axis" in getattr(array, "dims", ())):
        kind = "sources"
    elif is_whole and frame.shape[2] == 1 and (name == "segments" or (in_sheet and name != "restored")):
        kind = "labels"
    elif name in ("texture", "misfit"):
        kind = "signed"
    return _Layer(name, kind, frame.data, model_of(frame.attrs, frame.shape[2]) if "model" in frame.attrs else None)


def _named(array: Any) -> str:
    return f"one of {array.dtype} with shape {array.shape}" if hasattr(array, "dtype") else f"a {type(array).__name__}"


def _rect_of(region: Any, shape: tuple[int, ...]) -> Rect:
    if region is None:
        return Rect.of(shape)
    try:
        (top, bottom, down), (left, right, across) = (
            each.indices(n) for each, n in zip(region, shape[:2], strict=True)
        )
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"the region must be two slices, such as np.s_[100:300, 200:500], not {region!r}") from None
    if (down, across) != (1, 1):
        raise InputError("the region's slices may not have a step; a large region is reduced anyway")
    if not (rect := Rect(top, left, bottom, right)).area:
        raise InputError(f"the region holds no pixel of the picture, which has {shape[0]} rows and {shape[1]} columns")
    return rect


def _panel(layer: _Layer, values: Pixels, white: float, rect: Rect, factor: int) -> tuple[str, Pixels]:
    """Return the caption and the RGB pixels of a reduced layer."""
    if layer.kind == "mask":
        return layer.name, preview.displayed(values.any(axis=2, keepdims=True).astype(float), 1, "grey")
    if layer.kind == "labels":
        return layer.name, colours.of_labels(values[..., 0])
    if layer.kind == "sources":
        places = np.moveaxis(np.indices(values.shape[:2]), 0, 2) * factor + rect[:2]
        return f"{layer.name}, by direction", colours.of_sources(values, places)
    if layer.kind == "signed":
        limit = colours.signed_limit(values)
        return f"{layer.name}, -{limit:.3g} to {limit:.3g}", preview.displayed(values + limit, 2 * limit, "rgb")
    return layer.name, preview.displayed(values, white, layer.model or "rgb")


def _sheet(panels: list[tuple[str, Pixels]]) -> Pixels:
    room = [(0, 0), (0, max(LEAST_WIDTH - panels[0][1].shape[1], 0)), (0, 0)]
    padded = [(caption, np.pad(panel, room, constant_values=255)) for caption, panel in panels]
    return np.array(preview.sheet_of(padded, COLUMNS))
