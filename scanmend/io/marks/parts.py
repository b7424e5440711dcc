"""These functions take a mask from one part of a file: a page, a layer or a channel."""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, InMemory, Raster
from scanmend.errors import InputError
from scanmend.io.formats import psd
from scanmend.io.formats.reading import reader_of, reading
from scanmend.io.formats.tiff import tags
from scanmend.io.formats.tiff.layers import read_layers
from scanmend.io.formats.tiff.reader import open_pages, read_tiff
from scanmend.io.marks.placement import OnCanvas
from scanmend.io.metadata import photoshop
from scanmend.io.metadata.picture import Picture, blob, check_size, layout, white_of
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_bands


def layers_page(path: Location, layer: str | int) -> int | None:
    """Return the TIFF page in which GIMP saved a layer, or None if the file's layers are Photoshop's."""
    with reading(path):
        if (read := reader_of(path)) is psd.read_psd:
            return None
        if read is not read_tiff:
            raise InputError(f"{path} has no layers; only PSD and TIFF files have them")
        with open_pages(path) as (pages, _):
            names = [str(page.tags.valueof(tags.PAGE_NAME, "")) for page in pages]
            return None if tags.LAYERS in pages[0].tags else 1 + _choose(path, "layer", layer, names)


def photoshop_layer(path: Location, layer: str | int) -> Picture:
    """Read a Photoshop layer from a PSD or TIFF file, and place it on the document's canvas."""
    with reading(path):
        if reader_of(path) is psd.read_psd:
            with Path(path).open("rb") as file:
                header, _, _, layers, _ = psd.open_document(path, file)
            return _on_canvas(path, layers, layer, (header.height, header.width), header.color_mode == psd.CMYK)
        with open_pages(path) as ((page, *_), _):
            layers = read_layers(page.tags[tags.LAYERS].value, page.bitspersample)
            return _on_canvas(path, layers, layer, (page.imagelength, page.imagewidth), page.photometric == 5)


def channel_of(path: Location, picture: Picture, channel: str | int) -> tuple[Picture, int]:
    """Return a channel, chosen by its name or number, as a grey picture, together with its index."""
    count = picture.raster.shape[2]
    named = photoshop.channel_names(blob(picture.attrs, "photoshop"))
    labels = [str(name) for name in picture.coords["channel"].values] if "channel" in picture.coords else []
    index = _choose(path, "channel", channel, labels or ([""] * count + named)[-count:])
    attrs = {name: value for name, value in picture.attrs.items() if name in ("bits", "exif", "resolution")}
    return Picture(one_channel(picture.raster, index), attrs, picture.lossy), index


def one_channel(raster: Raster, index: int) -> Raster:
    return Derived(raster, functools.partial(_pick, index=index))


def _choose(path: Location, kind: str, wanted: str | int, names: Sequence[str]) -> int:
    """Return the index of the item with this name, in any case, or else with this number, counted from 1."""
    found = [index for index, name in enumerate(names) if name == wanted]
    found = found or [i for i, name in enumerate(names) if isinstance(wanted, str) and name.lower() == wanted.lower()]
    if len(found) > 1:
        numbers = " or ".join(str(index + 1) for index in found)
        raise InputError(f"{path} has several {kind}s named {wanted!r}; give the number of one, {numbers}")
    if found:
        return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    listed = ", ".join(f"{number} {name!r}" if name else str(number) for number, name in enumerate(names, 1))
    raise InputError(f"{path} has no {kind} {wanted!r}; " + (f"its {kind}s are {listed}" if names else "it has none"))


def _on_canvas(
    path: Location, layers: list[psd.Layer], wanted: str | int, canvas: tuple[int, int], cmyk: bool
) -> Picture:
    """Place a layer on its canvas. If the layer has a layer mask, that is taken for what the user painted."""
    check_size(path, (*canvas, 1), plausible_pixels=8 * 1100 * Path(path).stat().st_size)
    layer = layers[_choose(path, "layer", wanted, [each.name for each in layers])]
    colours = sorted(channel for channel in layer.channels if channel >= 0)
    if psd.LAYER_MASK in layer.channels and layer.mask_rect.area:
        rect = layer.mask_rect
        channels = [psd.LAYER_MASK]
        outside = bool(layer.mask_default)
    else:
        alpha = [psd.TRANSPARENCY] * (psd.TRANSPARENCY in layer.channels)
        rect = layer.rect
        channels = alpha if cmyk and alpha else colours[:3] + alpha
        outside = False
    if not rect.area or not channels:
        return Picture(OnCanvas(InMemory(np.zeros((1, 1, 1), np.uint8)), 0, 0, canvas))
    bands = map(np.dstack, zip(*(layer.bands(path, channel) for channel in channels), strict=True))
    first = next(bands)
    shape = (*rect.shape, len(channels))
    picture = Picture(from_bands(path, itertools.chain([first], bands), shape, first.dtype.newbyteorder("=")))
    placed = OnCanvas(picture.raster, rect.top, rect.left, canvas, outside * white_of(picture))
    return Picture(placed, layout("rgb" if len(channels) > 2 else "grey", len(channels)))


def _pick(pixels: Pixels, index: int) -> Pixels:
    return pixels[..., index : index + 1]
