"""Masks, however they were saved: as a (y, x) raster that is true, or from 0 to 1, where the damage is."""

import functools
import os
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from scanmend.arrays import Pixels
from scanmend.dilation import check_growth, grown
from scanmend.errors import InputError
from scanmend.io.formats.reading import read_picture
from scanmend.io.metadata.picture import COLOURS, Picture, bits_of, model_of
from scanmend.io.storage.location import Location
from scanmend.rasters import Derived, Joined, Raster, has_nan, lazy
from scanmend.rect import Rect


def open_mask(
    path: str | os.PathLike[str],
    *,
    invert: bool = False,
    soft: bool = False,
    grow: int = 0,
    color: tuple[int, int, int] | None = None,
    page: int | None = None,
) -> xr.DataArray:
    """Open a mask file as a lazy array that is True where there is damage.

    Damage is whatever is not black. On a layer with transparency it is whatever is painted.

    Parameters
    ----------
    path : str or path
        A file in any format that `open_scan` reads.
    invert : bool
        Take whatever is not white for damage.
    soft : bool
        Give the brush's opacity from 0 to 1 in place of True and False, for ``restore(..., soft_mask=True)``.
    grow : int
        Widens the mask by this many pixels.
    color : tuple of int, optional
        Take whatever has this 8-bit (red, green, blue) colour for damage.
    page : int, optional
        Which page of a file with several, counted from 1.

    Returns
    -------
    xarray.DataArray
        A Dask-backed array with dimensions (y, x).

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> scanmend.save_scan(np.pad(np.full((1, 1), 255, np.uint8), 5), "mask.png")
    >>> int(scanmend.open_mask("mask.png").sum()), int(scanmend.open_mask("mask.png", grow=1).sum())
    (1, 9)
    """
    picture = read_picture(path := Location.of(path), page)
    raster = (
        marks(path, picture, invert=invert, soft=soft)
        if color is None
        else painted(path, picture, color, invert=invert)
    )
    return labelled(path, raster, grow)


def labelled(path: Location, raster: Raster, grow: int) -> xr.DataArray:
    check_growth(grow)
    mask = xr.DataArray(lazy(Grown(raster, grow) if grow else raster), dims=("y", "x"), name="mask")
    mask.encoding["source"] = str(path)
    return mask


def marks(path: Location, picture: Picture, *, invert: bool, soft: bool) -> Raster:
    raster, channels = picture.raster, picture.raster.shape[2]
    model = model_of(picture.attrs, channels)
    if model not in ("grey", "rgb"):
        raise InputError(f"the mask {path} is {model}; save it as grey or RGB")
    alpha = picture.attrs.get("alpha_channel", channels - 1 if channels in (2, 4) else None)
    bands = [c for c in range(channels) if c != alpha]
    if alpha is None and not (invert or soft or picture.lossy):
        return Derived(raster, functools.partial(_not_black, bands=bands))
    low, high = _extremes(raster)
    layer = alpha is not None and low[alpha] <= high[alpha] / 2
    bands, white = [int(alpha or 0)] if layer else bands, _white(picture)
    # A 0/1 mask's white is 1, and JPEG's ringing stays below half of whatever the brush's brightness was.
    peak = max(float(high[bands].max()), white / 8 if picture.lossy else 1e-30)
    threshold, full = 0.5 * (picture.lossy and not layer), white if soft and peak != 1 else peak
    return Derived(
        raster, functools.partial(_opacity, bands=bands, full=full, invert=invert, soft=soft, threshold=threshold)
    )


def painted(path: Location, picture: Picture, colour: tuple[int, int, int], *, invert: bool) -> Raster:
    model = model_of(picture.attrs, picture.raster.shape[2])
    if len(colour) != 3 or not all(0 <= value <= 255 for value in colour):
        raise InputError(f"a mask colour is three values from 0 to 255, not {colour!r}")
    if model != "rgb" and (model != "grey" or len(set(colour)) > 1):
        raise InputError(f"{path} is {model}, so it cannot have the colour {colour}")
    white = _white(picture)
    wanted, alpha = np.array(colour[: COLOURS[model]]) * white / 255, picture.attrs.get("alpha_channel")

    def near(share: float) -> Raster:
        return Derived(picture.raster, functools.partial(_near, wanted=wanted, slack=share * white, alpha=alpha))

    # JPEG moves a stroke's border more than its middle, so a loose match counts only beside a close one.
    found = Joined(Grown(near(0.15), 2), near(0.4), np.logical_and) if picture.lossy else near(0.99 / 255)
    return Derived(found, np.logical_not) if invert else found


def transparent(path: Location, picture: Picture) -> tuple[Raster, Picture]:
    """Where the picture is not opaque, and the picture made opaque."""
    if (alpha := picture.attrs.get("alpha_channel")) is None:
        raise InputError(f"{path} has no alpha channel to take the mask from")
    damage = Derived(picture.raster, functools.partial(_below, channel=alpha, white=_white(picture)))
    return damage, Picture(
        Derived(picture.raster, functools.partial(_filled, channel=alpha, value=_white(picture))), picture.attrs
    )


def not_numbers(picture: Picture) -> Raster:
    return Derived(picture.raster, has_nan)


class Grown(Raster):
    """A mask dilated by a disc."""

    def __init__(self, inner: Raster, radius: int) -> None:
        self.inner, self.radius, self.token = inner, radius, tokenize(inner.token, radius)
        self.shape, self.dtype, self.paths = inner.shape, inner.dtype, inner.paths

    def read(self, rect: Rect) -> Pixels:
        wider = rect.grown(self.radius) & Rect.of(self.shape)
        return grown(self.inner.read(wider), self.radius)[rect.within(wider)]


def _white(picture: Picture) -> int:
    dtype = picture.raster.dtype
    return 1 if dtype.kind == "f" else int(2 ** (bits_of(picture.attrs, dtype) - (dtype.kind == "i")) - 1)


def _extremes(raster: Raster) -> tuple[Pixels, Pixels]:
    whole = Rect.of(raster.shape)
    blocks = (raster.read(tile & whole) for _, tile in whole.tiles(*raster.chunk_shape))
    ranges = np.array([(block.min(axis=0).min(axis=0), block.max(axis=0).max(axis=0)) for block in blocks], float)
    return ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)


def _not_black(pixels: Pixels, bands: list[int]) -> Any:
    planes = pixels.view(np.uint8) if pixels.dtype == bool else pixels
    return functools.reduce(np.logical_or, (planes[..., c] != 0 for c in bands))


def _opacity(pixels: Pixels, bands: list[int], full: float, invert: bool, soft: bool, threshold: float) -> Any:
    level = functools.reduce(np.minimum if invert else np.maximum, (pixels[..., c] for c in bands)) / np.float64(full)
    level = (1 - level if invert else level).clip(0, 1)
    return (level * (level > threshold / 4)).astype(np.float32) if soft else level > threshold


def _near(pixels: Pixels, wanted: Pixels, slack: float, alpha: int | None) -> Any:
    tests = [abs(pixels[..., c] - value) <= slack for c, value in enumerate(wanted)]
    return functools.reduce(np.logical_and, tests if alpha is None else [*tests, pixels[..., alpha] > 0])


def _below(pixels: Pixels, channel: int, white: int) -> Any:
    return pixels[..., channel] < white


def _filled(pixels: Pixels, channel: int, value: int) -> Pixels:
    result = pixels.copy()
    result[..., channel] = value
    return result
