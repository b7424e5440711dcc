"""This module holds a stage to its contract, with errors that name the stage and what was expected of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scanmend.arrays import Flags, Pixels
from scanmend.errors import InputError, first_line
from scanmend.stages import LayerType, Stage, Window

PICTURES = ("image", "restored", "structure", "texture")  # the layers whose values make up the fill
FAR = 4  # a fill may overshoot, but few of its values are this many times the window's brightest
MOST_FAR = 0.1  # the share of a hole's values that may be
OTHER_UNITS = 50  # known pixels that are multiplied or divided by more than this were converted, not filtered


def checked_run(stage: Stage, types: Mapping[str, LayerType], window: Window) -> dict[str, Pixels]:
    """Run a stage, and return the layers that it gives, each in the dtype and the shape of its type."""
    # Copies would cost as much as some stages do, so a stage that writes to a shared layer is caught afterwards.
    row = int(window.hole.argmax()) // window.hole.shape[1]
    before = _bytes_of_row(window, row)
    given: Any = stage.run(window)
    name = type(stage).__name__
    if _bytes_of_row(window, row) != before:
        raise InputError(f"stage {name} wrote to a layer of its window; it must change a copy")
    if given is not None and not hasattr(given, "keys"):
        raise InputError(f"stage {name} returned a {type(given).__name__}, where a dict of layers is needed")
    if missing := [layer for layer in stage.gives if layer not in (given or ())]:
        raise InputError(f"stage {name} did not return the layer {missing[0]!r} that it gives")
    layers = {}
    for layer in stage.gives:
        try:
            layers[layer] = _conformed(layer, types[layer], given[layer], window)
            if layer in PICTURES and types[layer].units == "scan" and layers[layer].shape == window["image"].shape:
                _check_units(layer, layers[layer], window, row)
        except InputError as error:
            raise InputError(f"stage {name} gave {layer!r} {error}") from None
    return layers


def _bytes_of_row(window: Window, row: int) -> list[bytes]:
    """Return one row of each of a window's arrays. Almost any write changes a row through the hole."""
    return [array[row : row + 1].tobytes() for array in (*window.layers.values(), window.hole)]


def _conformed(layer: str, kind: LayerType, given: Any, window: Window) -> Pixels:
    """Bring an array that a stage gave to its layer's dtype and shape."""
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"as something that is not an array: {first_line(error)}") from None
    _check_dtype(layer, np.dtype(kind.dtype), array)
    if kind.length is not None:
        return array.astype(kind.dtype).ravel()
    plane = window.hole.shape
    shape = kind.shape(plane, window["image"].shape[2])
    if array.shape == plane and kind.channels is None:
        array = np.broadcast_to(array[..., None], shape).copy()
    if array.shape != shape:
        raise InputError(f"with shape {array.shape}, where {shape} is needed")
    return np.require(array, kind.dtype, ["C", "W"])


def _check_dtype(layer: str, dtype: np.dtype[Any], array: Pixels) -> None:
    if array.dtype == dtype:
        return
    if array.dtype.kind not in "buif" and not np.can_cast(array.dtype, dtype, "same_kind"):
        raise InputError(f"as {array.dtype}, where {dtype} is needed")
    if layer in PICTURES and dtype.kind == "f" and array.dtype.kind != "f" and array.any():
        raise InputError(f"as {array.dtype}, where floats with white at about 1 are needed, as in window['image']")
    if dtype.kind in "iu" and not np.can_cast(array.dtype, dtype):
        with np.errstate(invalid="ignore"):
            if not np.array_equal(array.astype(dtype), array):
                raise InputError(
                    f"as {array.dtype} with values that {dtype} cannot hold, where whole numbers are needed"
                )


def _check_units(layer: str, values: Pixels, window: Window, row: int) -> None:
    """Refuse values that are on another scale than the window's, such as from 0 to 255."""
    expected = "where white is about 1, as in window['image']"
    if not -FAR <= values.min() <= values.max() <= FAR:
        inside = abs(values[window.hole])
        brightest = max(abs(window[name]).max() for name in ("image", "damaged") if name in window)
        far = inside[np.isfinite(inside) & (inside > FAR * max(brightest, 1))]
        if far.size > MOST_FAR * inside.size:
            raise InputError(f"with values of up to {far.max():.4g}, {expected}")
    # A new structure is not compared with the image: that of a fine pattern around 0 is the pattern, made very faint.
    before = window["image"] if layer == "restored" else window.layers.get(layer)
    if before is not None and before.shape == values.shape:
        factor = _common_factor(values[row], before[row], ~window.hole[row])
        if factor > OTHER_UNITS or (layer != "texture" and 0 < factor < 1 / OTHER_UNITS):
            raise InputError(f"with its known values multiplied by {factor:.3g}, {expected}")


def _common_factor(after: Pixels, before: Pixels, known: Flags) -> float:
    """Return the factor by which a row's known values were multiplied, or 1 if no one factor shows."""
    old = before[known].astype(np.float64)
    new = after[known].astype(np.float64)
    if not old.size or not np.isfinite(new).all() or not np.ptp(old) > 0.1 * abs(old).max():
        return 1
    factor = float((new * old).sum() / (old * old).sum())
    return factor if abs(new - factor * old).max() < 0.02 * abs(new).max() else 1
