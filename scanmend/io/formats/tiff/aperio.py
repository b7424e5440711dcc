"""An Aperio slide is a tiled TIFF whose further pages are not flagged, and whose pixel size is in its description."""

import dataclasses
import functools
import re
from typing import Any

from scanmend.engine.rasters import Derived
from scanmend.io.formats.tiff import ycbcr
from scanmend.io.metadata.picture import Picture

YCBCR_JPEG_2000 = 33003  # a compression


def focal_planes(pages: list[Any]) -> list[Any]:
    """Return the pages that are the scan, and not its thumbnail, its pyramid levels or a photograph."""
    return [page for page in pages if page.is_tiled and page.shape == pages[0].shape]


def has_photographs(pages: list[Any]) -> bool:
    return any(page.is_svs and re.search(r"\n(label|macro) ", page.description) for page in pages)


def as_slide(picture: Picture, page: Any) -> Picture:
    """Give a page of a slide its pixel size, and its colours as RGB. Any other page is returned as it is."""
    if not page.is_svs:
        return picture
    if page.compression == YCBCR_JPEG_2000 and page.samplesperpixel == 3 and _is_left_as_ycbcr(page):
        convert = functools.partial(ycbcr.converted, weights=ycbcr.WEIGHTS, levels=ycbcr.LEVELS)
        picture = dataclasses.replace(picture, raster=Derived(picture.raster, convert))
    found = re.search(r"\|\s*MPP = (\d{1,9}(?:[.,]\d+)?)", page.description)
    if not (microns := float(found[1].replace(",", ".")) if found else 0):
        return picture
    is_unknown = picture.attrs.get("resolution", ["none"])[-1] == "none"
    resolution = [1e4 / microns, 1e4 / microns, "cm"] if is_unknown else None
    return picture.revised(pixel_size=[microns, microns, "micrometer"], resolution=resolution)


def _is_left_as_ycbcr(page: Any) -> bool:
    """Tell whether the decoder gives YCbCr. It converts only colours that are subsampled, or marked as transformed."""
    file = page.parent.filehandle
    file.seek(max(page.dataoffsets))
    stream = file.read(1024)
    is_subsampled = stream[46:48] != b"\1\1"
    is_transformed = stream.partition(b"\xff\x52")[2][6:7] == b"\1"
    return bool(stream.startswith(b"\xff\x4f") and not is_subsampled and not is_transformed)
