"""This module widens a mask."""

import math

import numpy as np
from scipy import ndimage

from scanmend.arrays import Pixels
from scanmend.errors import InputError


def check_growth(radius: object) -> None:
    if not isinstance(radius, int) or not 0 <= radius <= 1000:
        raise InputError(f"a mask can grow by 0 to 1000 pixels, not {radius!r}")


def grown(mask: Pixels, radius: int) -> Pixels:
    """Dilate a hard or soft mask by a disc, one row of the disc at a time."""
    result = mask.copy()
    for dy in range(min(radius + 1, len(mask)) if radius and mask.any() else 0):
        rows = ndimage.maximum_filter1d(mask, 2 * math.isqrt(radius * (radius + 1) - dy * dy) + 1, axis=1)
        np.maximum(result[dy:], rows[: len(rows) - dy], out=result[dy:])
        np.maximum(result[: len(rows) - dy], rows[dy:], out=result[: len(rows) - dy])
    return result
