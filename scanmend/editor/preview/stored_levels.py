"""This module opens the reduced levels that a pyramidal TIFF or an OME-Zarr already holds."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import zarr

from scanmend.engine.rasters import Raster
from scanmend.errors import InputError, noting
from scanmend.io.formats.reading import read_picture, reader_of, reading
from scanmend.io.formats.tiff.reader import open_pages, read_page, read_tiff
from scanmend.io.formats.zarr.reader import read_zarr
from scanmend.io.metadata.orientation import as_displayed
from scanmend.io.metadata.picture import Attrs
from scanmend.io.storage.location import Location


def stored_levels(path: Location, page: int | None, scan: Raster, attrs: Attrs) -> dict[int, Raster]:
    """Open the usable levels, by the number of times that each is halved. Any other is made from the scan."""
    levels = {}
    with contextlib.suppress(InputError), noting(aloud=False), reading(path):
        reader = reader_of(path)
        for raster in (
            _of_zarr(path, page) if reader is read_zarr else _of_tiff(path, attrs) if reader is read_tiff else ()
        ):
            level = round(math.log2(max(scan.shape[:2]) / max(raster.shape[:2])))
            fits = all(abs(full / 2**level - own) < 1 for full, own in zip(scan.shape[:2], raster.shape, strict=False))
            if level > 0 and fits and (raster.dtype, raster.shape[2]) == (scan.dtype, scan.shape[2]):
                levels[level] = raster
    return levels


def _of_zarr(path: Location, page: int | None) -> Iterator[Raster]:
    store = zarr.storage.LocalStore(path.path, read_only=True) if path.is_local else path.path
    attrs: Any = dict(zarr.open(store, mode="r").attrs)
    for image in attrs.get("ome", attrs).get("multiscales", [])[:1]:
        for dataset in image["datasets"][1:]:
            if ".." not in dataset["path"].split("/"):
                yield read_picture(Location.of(f"{path.path}/{dataset['path']}"), page).raster


def _of_tiff(path: Location, attrs: Attrs) -> Iterator[Raster]:
    """Yield the tiled levels. The others are thumbnails, which may have been made with other tones."""
    with open_pages(path) as (pages, others):
        for page in others if len(pages) == 1 else ():
            if page.is_tiled and not page.is_mask and page.photometric == pages[0].photometric:
                yield as_displayed(read_page(path, page, alone=False).raster, attrs)
