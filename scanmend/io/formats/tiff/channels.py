"""This module works out what a TIFF page's channels are: colours, transparency, saved selections or a Bayer mosaic."""

import contextlib
import functools
from typing import Any

import numpy as np

from scanmend.arrays import Pixels, is_selection
from scanmend.engine.rasters import Derived, Raster
from scanmend.io.formats.tiff import tags
from scanmend.io.formats.tiff.embedded import is_lossy
from scanmend.io.metadata import photoshop
from scanmend.io.metadata.picture import COLOURS, Attrs, Picture, blob
from scanmend.rect import Rect

MOSAIC = 32803
NO_DATA = 42113
UNSPECIFIED = 0
ALPHA = 2
COREL_ALPHA = 999


def as_picture(raster: Raster, page: Any, model: str, attrs: Attrs) -> Picture:
    """Turn a page's stored samples into a picture, with attributes that say what its channels are."""
    if page.photometric == 3:
        picture = _with_palette(raster, page, attrs)
    else:
        attrs = attrs | _layout(page, model)
        picture = Picture(tags.recoded(raster, attrs), attrs, lossy=is_lossy(page))
    picture = _with_selections(picture)
    with contextlib.suppress(ValueError):
        if np.isfinite(value := float(str(page.tags[NO_DATA].value).replace(",", ".") if NO_DATA in page.tags else "")):
            picture = picture.revised(nodata=value)
    picture = picture.revised(compression="group4" if page.compression == 4 else None)
    return picture.revised(bayer_mosaic=True) if page.photometric == MOSAIC else picture


def _extra_samples(page: Any, first: int, count: int) -> Attrs:
    """Interpret the ExtraSamples tag, which may list too many, too few or unknown kinds."""
    listed = [int(kind) for kind in np.atleast_1d(page.extrasamples) if isinstance(kind, np.integer)]
    kinds = [kind if kind in (0, 1, 2) else ALPHA if kind == COREL_ALPHA else UNSPECIFIED for kind in listed[:count]]
    if not kinds:
        return {}
    kinds = [UNSPECIFIED] * (count - len(kinds)) + kinds  # TIFF 6.0 has them describe the last samples
    alphas = [channel for channel, kind in enumerate(kinds, start=first) if kind]
    return {"extra_samples": kinds} | ({"alpha_channel": alphas[0], "kept_channels": alphas} if alphas else {})


def _layout(page: Any, model: str) -> Attrs:
    attrs: Attrs = {"model": model} | _extra_samples(page, COLOURS[model], page.samplesperpixel - COLOURS[model])
    if page.dtype.kind == "u" and page.bitspersample < 8 * page.dtype.itemsize:
        attrs["bits"] = page.bitspersample
    return attrs | {
        name: True for name, value in (("white_is_zero", 0), ("signed_lab", 8)) if page.photometric == value
    }


def _with_palette(raster: Raster, page: Any, attrs: Attrs) -> Picture:
    table = page.colormap.T
    table = (table >> 8).astype(np.uint8) if not (table % 257).any() or not (table % 256).any() else table
    table = table.astype(np.uint8) if table.max() < 256 else table  # some writers leave 8-bit values unscaled
    attrs = attrs | {"model": "rgb", "palette": table.tolist(), "colormap": page.colormap.tolist()}
    colours = Derived(raster, functools.partial(_looked_up, table=table, bits=page.bitspersample))
    return Picture(colours, attrs | _extra_samples(page, 3, page.samplesperpixel - 1))


def _looked_up(pixels: Pixels, table: Pixels, bits: int) -> Pixels:
    colours = table.take(pixels[..., 0], axis=0, mode="clip")
    if pixels.shape[2] == 1:
        return colours
    extra = np.rint(pixels[..., 1:] * (np.iinfo(table.dtype).max / (2**bits - 1)))
    return np.dstack([colours, extra.astype(table.dtype)])


def _with_selections(picture: Picture) -> Picture:
    """Keep the extra channels that are saved selections, and not bands of the picture such as infrared.

    A selection is recognised by its name in Photoshop's resources. Without names, it is guessed from its values, and
    `guessed_channels` says so, because a restoration must guess again without the values under its mask.
    """
    attrs = picture.attrs
    kept = attrs.get("kept_channels", ())
    selections = [c for c in range(COLOURS[attrs["model"]], picture.raster.shape[2]) if c not in kept]
    if selections and not photoshop.channel_names(blob(attrs, "photoshop")):
        crops = (picture.raster.read(rect) for rect in Rect.of(picture.raster.shape).samples(256, 4))
        values = np.concatenate([crop.reshape(-1, crop.shape[2]) for crop in crops])
        bands = [c for c in selections if not is_selection(values[:, c], attrs)]
        selections = [c for c in selections if c not in bands]
        picture = picture.revised(guessed_channels={"selections": selections, "bands": bands})
    return picture.revised(kept_channels=sorted({*kept, *selections})) if selections else picture
