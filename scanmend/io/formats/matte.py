"""Some formats store their colours blended with a background, the matte. With premultiplied alpha, it is black."""

import functools
from collections.abc import Sequence

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, Raster
from scanmend.rect import Rect


def has_white_matte(raster: Raster, alpha: int, white: int) -> bool:
    """Tell whether a picture can have been blended with white: then nothing is darker than its transparency allows."""
    whole = Rect.of(raster.shape)
    too_dark = 0
    transparent = 0
    for _, tile in whole.tiles(*raster.chunk_shape):
        pixels = raster.read(tile & whole)
        seen = pixels[(pixels[..., alpha] > 0) & (pixels[..., alpha] < white)] / white
        too_dark += int(np.sum(seen[:, 0] + seen[:, alpha] < 0.98))
        transparent += len(seen)
    return too_dark <= transparent / 100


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
