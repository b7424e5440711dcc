"""This module finds the samples that hold no data, because they are masked or have a declared no-data value."""

import functools
import numbers
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from scanmend.arrays import Flags, Pixels
from scanmend.engine.elementwise import elementwise

DECLARATIONS = ("nodata", "_FillValue", "missing_value")


def is_masked(array: Any) -> bool:
    """Tell whether an array is a NumPy masked array, or a Dask array of such chunks."""
    return isinstance(meta_from_array(array) if isinstance(array, da.Array) else array, np.ma.MaskedArray)


def hidden_of(array: Any) -> Any:
    """Flag the hidden samples of a NumPy or Dask masked array."""
    return da.ma.getmaskarray(array) if isinstance(array, da.Array) else np.ma.getmaskarray(array)


def without_data(pixels: da.Array, attrs: dict[Any, Any], colours: tuple[int, ...]) -> da.Array | None:
    """Flag the pixels of a (y, x, channel) scan that have its no-data value. NaN never feeds a fill anyway."""
    declared = (attrs.get(name) for name in DECLARATIONS)
    values = tuple(float(each) for each in declared if isinstance(each, numbers.Real) and np.isfinite(float(each)))
    if not values:
        return None
    return elementwise(functools.partial(_has_value, values=values, colours=colours), pixels)


def _has_value(pixels: Pixels, values: tuple[float, ...], colours: tuple[int, ...]) -> Flags:
    with np.errstate(over="ignore"):
        found = np.isin(
            pixels[..., list(colours)], np.array(values, pixels.dtype if pixels.dtype.kind == "f" else None)
        )
    # Where no-data is 0 or 255, a real colour may well have that value in one channel.
    return np.asarray(found.all(axis=2) if pixels.dtype.kind in "bu" else found.any(axis=2))
