"""These functions read a mask in which the damage is whatever is not black, or not transparent."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, Raster
from scanmend.errors import InputError, warn
from scanmend.io.metadata.picture import Picture, model_of, white_of
from scanmend.io.storage.location import Location
from scanmend.rect import Rect


class ColourCounts(NamedTuple):
    """This counts a picture's transparent pixels, and its black, white and other visible ones."""

    clear: int
    black: int
    white: int
    coloured: int


def marks(path: Location, picture: Picture, *, invert: bool, soft: bool, cropped: bool = False) -> Raster:
    """Return the mask that a picture's brightness or transparency marks.

    `cropped` says that the picture is a layer cut down to its paint, which may have left no transparent pixel.
    """
    raster = picture.raster
    channels = picture.raster.shape[2]
    white = white_of(picture)
    model = model_of(picture.attrs, channels)
    if model not in ("grey", "rgb"):
        raise InputError(f"the mask {path} is {model}; save it as grey or RGB")
    alpha = picture.attrs.get("alpha_channel", channels - 1 if channels in (2, 4) else None)
    bands = [c for c in range(channels) if c != alpha]
    if alpha is None and not (invert or soft or picture.lossy):
        return Derived(raster, functools.partial(_not_black, bands=bands))
    low, high = _extremes(raster)
    layer = False
    hidden = None
    if alpha is not None and high[alpha] > 0 and (cropped or low[alpha] <= high[alpha] / 2):
        counts = _count(picture, bands, alpha)
        layer = not _is_marked_by_colour(path, counts, alpha)
        hidden = alpha
    bands = [int(alpha or 0)] if layer else bands
    # A 0/1 mask's white is 1, and JPEG's ringing stays below half of whatever the brush's brightness was.
    peak = max(float(high[bands].max()), white / 8 if picture.lossy else 1e-30)
    threshold = 0.5 if picture.lossy and not layer else 0
    full = white if soft and peak != 1 else peak
    options: dict[str, Any] = {
        "invert": invert,
        "soft": soft,
        "threshold": threshold,
        "alpha": None if layer else hidden,
    }
    return Derived(raster, functools.partial(_opacity, bands=bands, full=full, **options))


def transparent(path: Location, picture: Picture) -> tuple[Raster, Picture]:
    """Return a mask of the pixels that are not opaque, and the picture made opaque."""
    if (alpha := picture.attrs.get("alpha_channel")) is None:
        raise InputError(f"{path} has no alpha channel to take the mask from")
    damage = Derived(picture.raster, functools.partial(_below, channel=alpha, white=white_of(picture)))
    opaque = Derived(picture.raster, functools.partial(_filled, channel=alpha, value=white_of(picture)))
    return damage, dataclasses.replace(picture, raster=opaque)


def blocks_of(raster: Raster) -> Iterator[tuple[Rect, Pixels]]:
    whole = Rect.of(raster.shape)
    return ((tile & whole, raster.read(tile & whole)) for _, tile in whole.tiles(*raster.chunk_shape))


def _is_marked_by_colour(path: Location, counts: ColourCounts, alpha: int) -> bool:
    """Return whether a picture with transparency marks the damage by its colours.

    That is so for strokes on a black or white background from which something was erased. On a layer of paint, the
    transparency marks the damage.
    """
    visible = sum(counts[1:])
    total = sum(counts)
    on_black = visible / 2 < counts.black < visible
    # A scanned page with erased holes is mostly white too, but it has greys.
    mostly_white = visible / 2 < counts.white < visible
    on_white = mostly_white and counts.coloured < max(visible / 100, counts.black)
    has_background = (on_black or on_white) and visible > total / 4
    both = bool(counts.black and counts.white)
    if has_background and both and counts.clear > total / 4:
        warn(
            f"the mask {path} has black, white and transparency; its colours are taken for the mask, "
            f"and --mask-channel {alpha + 1} takes all that is opaque"
        )
    elif not has_background and (both if counts.clear > total / 2 else mostly_white):
        warn(
            f"the mask {path} has several colours and transparency; its transparency is taken for the mask, "
            "and --mask-color takes one colour alone"
        )
    return has_background


def _count(picture: Picture, bands: list[int], alpha: int) -> ColourCounts:
    white = white_of(picture)
    sums = np.zeros(4, np.int64)
    slack = white / 8 if picture.lossy else 0
    for _, block in blocks_of(picture.raster):
        seen = block[block[..., alpha] > 0][:, bands]
        black = np.sum((seen <= slack).all(axis=1))
        light = np.sum((seen >= white - slack).all(axis=1))
        sums += np.array([block[..., 0].size - len(seen), black, light, len(seen) - black - light])
    return ColourCounts(*sums.tolist())


def _extremes(raster: Raster) -> tuple[Pixels, Pixels]:
    ranges = np.array([(b.min(axis=0).min(axis=0), b.max(axis=0).max(axis=0)) for _, b in blocks_of(raster)], float)
    return ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)


def _not_black(pixels: Pixels, bands: list[int]) -> Any:
    planes = pixels.view(np.uint8) if pixels.dtype == bool else pixels
    return functools.reduce(np.logical_or, (planes[..., c] != 0 for c in bands))


def _opacity(
    pixels: Pixels, bands: list[int], full: float, invert: bool, soft: bool, threshold: float, alpha: int | None
) -> Any:
    level = functools.reduce(np.minimum if invert else np.maximum, (pixels[..., c] for c in bands)) / np.float64(full)
    level = (1 - level if invert else level).clip(0, 1)
    level = level if alpha is None else level * (pixels[..., alpha] > 0)  # an erased pixel's colour means nothing
    return (level * (level > threshold / 4)).astype(np.float32) if soft else level > threshold


def _below(pixels: Pixels, channel: int, white: int) -> Any:
    return pixels[..., channel] < white


def _filled(pixels: Pixels, channel: int, value: int) -> Pixels:
    result = pixels.copy()
    result[..., channel] = value
    return result
