"""This module writes TIFF and BigTIFF, a tile at a time."""

import contextlib
import numbers
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from scanmend.engine.rasters import CHUNK, Derived, Raster
from scanmend.engine.scheduling import local_threads
from scanmend.io.formats.tiff import tags
from scanmend.io.formats.tiff.channels import NO_DATA
from scanmend.io.formats.tiff.tiles import TILE, deflated_tiles
from scanmend.io.metadata import exif
from scanmend.io.metadata.palette import as_indices
from scanmend.io.metadata.picture import COLOURS, Attrs, bits_of, blob, model_of
from scanmend.rect import Rect

CLASSIC_BYTES = 3 * 2**30  # beyond this a file might pass the 4 GiB that plain TIFF can address


Page = tuple[Sequence[Raster], Attrs]  # a page's pyramid levels, and its attributes


def write_tiff(levels: Sequence[Raster], attrs: Attrs, path: Path) -> None:
    write_pages([(levels, attrs)], path)


def write_pages(pages: Sequence[Page], path: Path) -> None:
    """Write a TIFF of one or more pages. Reduced levels go into SubIFDs, where viewers look for them."""
    size = sum(int(np.prod(level.shape)) * level.dtype.itemsize for levels, _ in pages for level in levels)
    big = size > CLASSIC_BYTES
    several = len(pages) > 1
    with tifffile.TiffWriter(path, bigtiff=big, byteorder="<", ome=False if several else None) as tiff:
        for levels, attrs in pages:
            _write_page(tiff, levels, attrs, {"subfiletype": 2} if several else {})
    _add_tags(path, [_descriptive_tags(attrs) for _, attrs in pages], big)


def _write_page(tiff: tifffile.TiffWriter, levels: Sequence[Raster], attrs: Attrs, kind: dict[str, int]) -> None:
    indices = as_indices(levels[0], attrs) if len(levels) == 1 and levels[0].shape[2] == 3 else None
    levels = [tags.as_written(level, attrs) for level in levels] if indices is None else [indices]
    (height, width, channels) = levels[0].shape
    dtype = levels[0].dtype
    options = _sample_options(levels[0], attrs) if indices is None else _palette_options(indices, attrs)
    if dtype.kind == "b" and channels > 1:  # tifffile takes booleans for a single channel only
        levels = [Derived(level, lambda bits: bits.astype(np.uint8)) for level in levels]
        dtype = np.dtype(np.uint8)
        options["bitspersample"] = 1
    if options.get("bitspersample") is None:  # tifffile packs odd depths only without compression
        options |= {
            "compression": "zlib",
            "compressionargs": {"level": 1},
            "predictor": dtype.kind in "iu" and dtype.itemsize < 8,
        }
    if "resolution" in attrs:
        x, y, unit = attrs["resolution"]
        options |= {"resolution": (x, y), "resolutionunit": {"none": 1, "inch": 2, "cm": 3}[unit]}
    for number, level in enumerate(levels):
        own: dict[str, Any] = {"subfiletype": 1} if number else {"subifds": len(levels) - 1 or None, **kind}
        own |= options | {"metadata": None, "software": False, "maxworkers": local_threads()}
        whole = Rect.of(level.shape)
        shape = level.shape[: 2 + (channels > 1)]
        if len(levels) == 1 and height * width <= (4 * CHUNK) ** 2:  # strips, which every program reads
            tiff.write(level.read(whole).reshape(shape), **own)
        elif dtype.kind == "b" or "compression" not in options:  # tifffile packs the bits
            tiles = (level.read(tile & whole) for _, tile in whole.tiles(TILE, TILE))
            tiff.write(tiles, shape=shape, dtype=dtype, tile=(TILE, TILE), buffersize=2**25, **own)
        else:
            with contextlib.closing(deflated_tiles(level, predictor=options["predictor"])) as deflated:
                tiff.write(deflated, shape=shape, dtype=dtype, tile=(TILE, TILE), **own)


def _sample_options(raster: Raster, attrs: Attrs) -> dict[str, Any]:
    channels = raster.shape[2]
    bits = bits_of(attrs, raster.dtype)
    model = model_of(attrs, channels)
    photometric = {
        "grey": 0 if attrs.get("white_is_zero") else 1,
        "rgb": 2,
        "cmyk": 5,
        "ycbcr": 6,
        "lab": 8 if attrs.get("signed_lab") else 9,
    }
    spare = range(COLOURS[model], channels)
    extras = attrs.get("extra_samples", [])
    if len(extras) != len(spare):
        alpha = attrs.get("alpha_channel", channels - 1 if "model" not in attrs and channels in (2, 4) else None)
        extras = [2 if channel == alpha else 0 for channel in spare]
    return {
        "photometric": photometric[model],
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": extras or None,
        "bitspersample": bits if raster.dtype.kind == "u" and bits < 8 * raster.dtype.itemsize else None,
    }


def _palette_options(indices: Raster, attrs: Attrs) -> dict[str, Any]:
    colours = np.array(attrs["colormap"]) if "colormap" in attrs else np.array(attrs["palette"]).T * 257
    colormap = np.pad(colours, [(0, 0), (0, 256**indices.dtype.itemsize - colours.shape[1])])
    return {"photometric": "palette", "colormap": colormap.astype(np.uint16)}


def _descriptive_tags(attrs: Attrs) -> exif.Directory:
    added = {code: entry for code, entry in exif.parse(blob(attrs, "exif")).items() if code not in tags.STORAGE}
    added |= {
        code: exif.Entry(1 if name == "xmp" else 7, blob(attrs, name))
        for name, code in tags.BLOBS.items()
        if name in attrs
    }
    if exif.resolution(added) != attrs.get("resolution"):
        added = {code: entry for code, entry in added.items() if code not in tags.RESOLUTION}
    if isinstance(attrs.get("nodata"), numbers.Real) and NO_DATA not in added:
        added[NO_DATA] = exif.Entry(2, f"{attrs['nodata']:.17g}\0".encode())
    return added


def _add_tags(path: Path, added: list[exif.Directory], big: bool) -> None:
    """Append a copy of each page's directory with the descriptive tags added, as tifffile cannot nest directories."""
    if not any(added):
        return
    pointer = struct.Struct("<Q" if big else "<I")
    count = 8 if big else 2
    entry = 20 if big else 12
    with path.open("rb+") as file:
        file.seek(pointer.size)
        offsets = []
        following = 0
        for _ in added:
            offsets.append(file.seek(pointer.unpack(file.read(pointer.size))[0]))
            file.seek(entry * int.from_bytes(file.read(count), "little"), 1)
        for offset, more in zip(offsets[::-1], added[::-1], strict=True):
            own = exif.read_directory(file, offset, "<", big=big, pointers=True)
            end = file.seek(0, 2)
            file.write(
                b"\0" * (end % 2) + exif.write_directory(own | more, end + end % 2, big=big, following=following)
            )
            following = end + end % 2
        file.seek(pointer.size)
        file.write(pointer.pack(following))
