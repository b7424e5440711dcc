"""This module writes TIFF and BigTIFF, a tile or a strip at a time.

A page's attribute `compression` chooses its compression, and `for_imagej` a layout that ImageJ can read.
"""

import contextlib
import numbers
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from scanmend.arrays import Pixels
from scanmend.engine.rasters import CHUNK, Derived, Raster
from scanmend.engine.scheduling import local_threads
from scanmend.errors import warn
from scanmend.io.formats.tiff import tags
from scanmend.io.formats.tiff.channels import NO_DATA
from scanmend.io.formats.tiff.tiles import TILE, Encoder
from scanmend.io.metadata import exif
from scanmend.io.metadata.palette import as_indices
from scanmend.io.metadata.picture import COLOURS, Attrs, bits_of, blob, model_of
from scanmend.rect import Rect

CLASSIC_BYTES = 3 * 2**30  # beyond this a file might pass the 4 GiB that plain TIFF can address
LZW_GROWTH = 1.5  # of noise, where each byte becomes a code of 12 bits
CODES = {"none": 1, "group4": 4, "lzw": 5, "deflate": 8}
BITS_PER_SAMPLE = 258
COMPRESSION = 259
COLOUR_MAP = 320

Page = tuple[Sequence[Raster], Attrs]  # a page's pyramid levels, and its attributes


def write_tiff(levels: Sequence[Raster], attrs: Attrs, path: Path) -> None:
    write_pages([(levels, attrs)], path)


def write_pages(pages: Sequence[Page], path: Path) -> None:
    """Write a TIFF of one or more pages. Reduced levels go into SubIFDs, where viewers look for them."""
    size = sum(int(np.prod(level.shape)) * level.dtype.itemsize for levels, _ in pages for level in levels)
    big = size * (LZW_GROWTH if pages[0][1].get("compression") == "lzw" else 1) > CLASSIC_BYTES
    if big and pages[0][1].get("for_imagej"):
        warn(f"{path.name} is so large that it is a BigTIFF, which ImageJ opens only through Bio-Formats")
    several = len(pages) > 1
    with tifffile.TiffWriter(path, bigtiff=big, byteorder="<", ome=False if several else None) as tiff:
        kind = {"subfiletype": 2} if several else {}
        for_imagej = bool(pages[0][1].get("for_imagej"))
        encoders = [_write_page(tiff, levels, attrs, kind, for_imagej=for_imagej) for levels, attrs in pages]
    _name_encoders(path, encoders)
    _add_tags(path, [_descriptive_tags(attrs) for _, attrs in pages], big)


def _write_page(
    tiff: tifffile.TiffWriter, levels: Sequence[Raster], attrs: Attrs, kind: dict[str, int], *, for_imagej: bool
) -> Encoder:
    indices = as_indices(levels[0], attrs) if len(levels) == 1 and levels[0].shape[2] == 3 else None
    levels = [tags.as_written(level, attrs) for level in levels] if indices is None else [indices]
    dtype = levels[0].dtype
    options = _sample_options(levels[0], attrs) if indices is None else _palette_options(indices, attrs)
    if dtype.kind == "b" and levels[0].shape[2] > 1:  # tifffile takes booleans for a single channel only
        levels = [Derived(level, lambda bits: bits.astype(np.uint8)) for level in levels]
        dtype = np.dtype(np.uint8)
        options["bitspersample"] = 1
    bits = options.get("bitspersample")
    compression = attrs.get("compression", "none" if bits else "deflate")
    if compression == "group4" and dtype.kind != "b":
        if indices is None:
            warn(f"{tiff.filehandle.name} has colours that are not in its palette, so it gets deflate and not group4")
        compression, bits = ("deflate", None) if indices is None else ("group4", 1)
    can_predict = dtype.kind in "iu" and dtype.itemsize < 8 and not bits and not for_imagej
    encoder = Encoder(compression, can_predict and compression in ("deflate", "lzw"), bits)
    if compression != "none":  # tifffile knows neither Group 4 nor compressed odd depths; see `_name_encoders`
        stand_in = "lzw" if compression == "group4" else CODES[compression]
        options |= {"compression": stand_in, "predictor": encoder.predictor, "bitspersample": None}
    if "resolution" in attrs:
        x, y, unit = attrs["resolution"]
        options |= {"resolution": (x, y), "resolutionunit": {"none": 1, "inch": 2, "cm": 3}[unit]}
    for number, level in enumerate(levels):
        own: dict[str, Any] = {"subfiletype": 1} if number else {"subifds": len(levels) - 1 or None, **kind}
        own |= options | {"metadata": None, "software": False, "maxworkers": local_threads()}
        is_large = Rect.of(level.shape).area > (4 * CHUNK) ** 2
        is_usual = compression == ("none" if bits else "deflate") and not for_imagej
        if len(levels) > 1 or (is_large and is_usual):
            _write_tiles(tiff, level, encoder, own)
        elif is_usual:
            tiff.write(_whole(level), compressionargs={"level": 1}, **own)
        elif for_imagej and kind and compression == "none" and not bits and dtype.kind != "b":
            tiff.write(_whole(level), contiguous=True, **own)  # ImageJ takes the next page to follow at once
        else:
            with contextlib.closing(encoder.strips(level)) as strips:
                tiff.write(strips, shape=_shape(level), dtype=dtype, rowsperstrip=encoder.rows_per_strip(level), **own)
    return encoder


def _write_tiles(tiff: tifffile.TiffWriter, level: Raster, encoder: Encoder, options: dict[str, Any]) -> None:
    options = options | {"shape": _shape(level), "dtype": level.dtype, "tile": (TILE, TILE)}
    if level.dtype.kind == "b" and encoder.compression == "deflate":  # tifffile's Deflate, as records expect its bytes
        whole = Rect.of(level.shape)
        tiles = (level.read(tile & whole) for _, tile in whole.tiles(TILE, TILE))
        tiff.write(tiles, compressionargs={"level": 1}, buffersize=2**25, **options)
    else:
        with contextlib.closing(encoder.tiles(level)) as encoded:
            tiff.write(encoded, **options)


def _shape(raster: Raster) -> tuple[int, ...]:
    return raster.shape[: 2 + (raster.shape[2] > 1)]


def _whole(raster: Raster) -> Pixels:
    return raster.read(Rect.of(raster.shape)).reshape(_shape(raster))


def _name_encoders(path: Path, encoders: Sequence[Encoder]) -> None:
    """Correct the tags of the pages that were encoded in a way that tifffile cannot name."""
    if not any(each.compression == "group4" or (each.bits and each.compression != "none") for each in encoders):
        return
    with tifffile.TiffFile(path, mode="r+") as tiff:
        pages: list[Any] = list(tiff.pages)
        for page, encoder in zip(pages, encoders, strict=True):
            for level in (page, *(page.pages or ())):
                level.tags[COMPRESSION].overwrite(CODES[encoder.compression])
                if encoder.bits:
                    level.tags[BITS_PER_SAMPLE].overwrite((encoder.bits,) * level.samplesperpixel)
                if encoder.bits and level.colormap is not None:
                    level.tags[COLOUR_MAP].overwrite(level.colormap[:, : 2**encoder.bits].ravel().tolist())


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
