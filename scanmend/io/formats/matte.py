"""Some formats store their colours blended with a background, the matte. With premultiplied alpha, it is black."""

import functools
from collections.abc import Sequence

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, Raster


def without_matte(raster: Raster, matte: Sequence[float], white: int) -> Raster:
    """Return the plain colours of a picture in which alpha follows the channels that have the colour `matte`."""
    return Derived(raster, functools.partial(_unblended, matte=tuple(matte), white=white))


def _unblended(pixels: Pixels, matte: tuple[float, ...], white: int) -> Pixels:
    count = len(matte)
    alpha = pixels[..., count] / np.float64(white)
    partly = (alpha > 0) & (alpha < 1)
    colours = (pixels[partly, :count] - np.array(matte, float)) / alpha[partly, None] + matte
    result = pixels.copy()
    result[partly, :count] = colours if pixels.dtype.kind == "f" else np.rint(colours).clip(0, white)
    return result
