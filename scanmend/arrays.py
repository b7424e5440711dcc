"""This module names the array types of signatures, and knows the range of their values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[Any]  # in a scan's own dtype
Floats = NDArray[np.floating[Any]]  # float32 in every layer
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def usual_white(largest: float, dtype: np.dtype[Any]) -> float:
    """Return the end of the smallest usual range that holds the data, such as 4095 for 12 bits in 16."""
    usual = (1,) * (dtype.kind in "bf") + (255, 1023, 4095, 16383, 65535)
    if dtype.kind == "f" and 1 < largest <= 4:  # highlights, or a filter's overshoot
        return largest
    return next((white for white in usual if largest <= white), largest)


def is_channel_name(dimension: object) -> bool:
    names = ("c", "channel", "channels", "band", "bands", "rgb", "rgba", "s", "sample", "samples", "colour", "color")
    return str(dimension).lower() in names


def is_selection(values: Pixels, attrs: dict[Any, Any]) -> bool:
    """Tell whether samples of a scan's extra channel are mostly black or white, as those of a saved selection are."""
    bits = attrs.get("bits", 8 * values.itemsize) - (values.dtype.kind == "i")
    white = 1 if values.dtype.kind in "bf" else 2**bits - 1
    none, full = (np.count_nonzero(values == level) / max(values.size, 1) for level in (0, white))
    if attrs.get("model") != "grey":
        return bool(none + full > 0.8)
    # Further bands of a grey picture are common, and those of a microscope may be black nearly everywhere.
    return bool(none + full > 0.999 and (none * full > 0 or none + full == 1))


def marked(mask: Pixels) -> Flags:
    """Flag the non-zero pixels with proper booleans. Pillow's hold the byte 255, which compiled code misreads."""
    return np.not_equal(mask.view(np.uint8) if mask.dtype == bool else mask, 0, order="C")
