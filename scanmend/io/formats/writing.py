"""This module knows what each output format can hold, and refuses or warns when a scan does not fit."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scanmend.engine.rasters import Raster
from scanmend.errors import InputError, unknown
from scanmend.io.formats import jpeg
from scanmend.io.formats.jpeg2000 import write_jpeg2000
from scanmend.io.formats.png import write_png
from scanmend.io.formats.tiff.writer import CODES, write_tiff
from scanmend.io.formats.webp import write_webp
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import COLOURS, Attrs, bits_of, blob, model_of
from scanmend.io.storage.location import Location

METADATA = {
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "photoshop": "Photoshop's resources",
    "resolution": "the resolution",
    "comment": "the comment of a JPEG, GIF or PNM",
    "png_chunks": "PNG text and gamma",
    "jp2_xml": "JPEG 2000's XML boxes",
    "extended_xmp": "JPEG's extended XMP",
    "pixel_size": "OME-Zarr's pixel size",
    "zarr_attrs": "the Zarr array's attributes",
    "zarr_group_attrs": "the Zarr group's attributes",
    "omero": "OME-Zarr's display settings",
    "ome_origin": "OME-Zarr's position",
    "frame_axes": "the steps between frames",
    "has_coordinates": "the coordinates and channel names",
    "jpeg_segments": "JPEG's application segments",
    "jp2_boxes": "JPEG 2000's other boxes, such as GMLJP2",
    "png_other_chunks": "PNG's other chunks",
    "png_background": "PNG's background colour",
    "nodata": "the no-data value",
    "bayer_mosaic": "the label of a Bayer mosaic",
}
COMMON = {"icc", "exif", "xmp"}


class Format(NamedTuple):
    name: str
    write: Callable[[Sequence[Raster], Attrs, Path], None]
    keeps: set[str]
    dtypes: tuple[str, ...] = ()  # () for all
    layouts: tuple[str, ...] = ()  # colour models, each with "+" if it may have alpha; () for all
    longest: int = 2**31 - 1


TIFF = Format("TIFF", write_tiff, COMMON | {"iptc", "photoshop", "resolution", "nodata"})
PNG = Format(
    "PNG",
    write_png,
    COMMON | {"resolution", "png_chunks", "png_other_chunks", "png_background"},
    ("bool", "uint8", "uint16"),
    ("grey+", "rgb+"),
)
JPEG = Format(
    "JPEG",
    jpeg.write_jpeg,
    COMMON | {"iptc", "photoshop", "resolution", "comment", "jpeg_segments"},
    ("uint8",),
    ("grey", "rgb", "cmyk"),
    65500,
)
JP2 = Format(
    "JPEG 2000",
    write_jpeg2000,
    COMMON | {"iptc", "resolution", "jp2_xml", "jp2_boxes"},
    ("uint8", "uint16", "int8", "int16"),
    ("grey+", "rgb+", "cmyk"),
)
WEBP = Format("WebP", write_webp, COMMON, ("uint8",), ("rgb+",), 16383)
FORMATS = {
    ".tif": TIFF,
    ".tiff": TIFF,
    ".btf": TIFF,
    ".png": PNG,
    ".jp2": JP2,
    ".webp": WEBP,
    ".jpg": JPEG,
    ".jpeg": JPEG,
}


def check_format(
    path: Location,
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    attrs: Attrs,
    *,
    pyramid: bool,
    compression: str | None = None,
) -> None:
    """Refuse a format or a compression that would lose depth or channels."""
    if compression is not None:
        _check_compression(path, dtype, shape, compression, is_bilevel(attrs, shape, dtype, pyramid=pyramid))
    if path.suffix == ".zarr":
        return
    form = FORMATS.get(path.suffix)
    if form is None:
        raise InputError(f"cannot write {path}: its name must end in one of .zarr, {', '.join(FORMATS)}")
    if not path.is_local:
        raise InputError(f"cannot write {path}: only Zarr can be written to a URL")
    if pyramid and form is not TIFF:
        raise InputError(f"cannot write {path}: only Zarr and TIFF can hold a pyramid")
    if cause := _what_does_not_fit(form, dtype, shape, attrs):
        raise InputError(
            f"cannot write {path}: {form.name} cannot hold {cause}; use {'.zarr' if form is TIFF else '.tif or .zarr'}"
        )


def _check_compression(
    path: Location, dtype: np.dtype[Any], shape: tuple[int, ...], compression: str, bilevel: bool
) -> None:
    if not isinstance(compression, str) or compression not in CODES:
        raise unknown("compression", compression, CODES)
    if not is_tiff(path.name):
        raise InputError(f"cannot write {path}: only a TIFF's compression can be chosen")
    if compression == "group4" and not bilevel:
        raise InputError(
            f"cannot write {path}: group4 compression holds only black and white at 1 bit, "
            f"not {shape[2]} x {dtype}; use deflate, lzw or none"
        )


def is_bilevel(attrs: Attrs, shape: tuple[int, ...], dtype: np.dtype[Any], *, pyramid: bool) -> bool:
    """Tell whether a TIFF needs only one bit for a pixel. A pyramid is written without a palette."""
    has_two_colours = shape[2] == 3 and len(attrs.get("palette", ())) == 2 and not pyramid
    return has_two_colours or (dtype.kind == "b" and shape[2] == 1)


def is_tiff(name: str) -> bool:
    return FORMATS.get(Path(name).suffix.lower()) is TIFF


def losses(path: Location, attrs: Attrs, shape: tuple[int, ...], dtype: np.dtype[Any]) -> list[str]:
    """Return a warning for each thing that a file of this format will lose."""
    if (form := FORMATS.get(path.suffix)) is None:  # Zarr
        return []
    too_long = {name for name in jpeg.SEGMENTS if form is JPEG and len(blob(attrs, name)) > jpeg.LARGEST_BLOB}
    resources = blob(attrs, "photoshop")
    added = 0 if jpeg.IPTC_RESOURCE in resources or "iptc" not in attrs else 12 + len(blob(attrs, "iptc"))
    if form is JPEG and len(resources) + added > jpeg.LARGEST_BLOB:  # they share a segment
        too_long |= {"photoshop", "iptc"}
    kept = form.keeps - too_long
    if "exif" in kept and exif.resolution(exif.parse(blob(attrs, "exif"))) == attrs.get("resolution"):
        kept |= {"resolution"}
    if b"|MPP = " in blob(attrs, "exif"):  # Aperio's description
        kept |= {"pixel_size"}
    lost = [words for name, words in METADATA.items() if name in attrs and name not in kept]
    notes = [f"{form.name} cannot hold {', '.join(lost)}"] if lost else []
    if form is JPEG:
        notes.append("JPEG is lossy, so undamaged pixels change too")
    bits = bits_of(attrs, dtype)
    few_bits = (1, 2, 4) if shape[2] == 1 or attrs.keys() & {"palette", "transparent_colour"} else ()
    if form is PNG and bits not in (*few_bits, 8, 16):
        notes.append(f"PNG has no {bits}-bit samples of this kind, so they are stretched to {8 * dtype.itemsize} bits")
    return [f"{path}: {note}" for note in notes]


def is_lossless(name: str) -> bool:
    """Return whether a file name asks for a format that scanmend writes without loss."""
    return (suffix := Path(name).suffix.lower()) == ".zarr" or FORMATS.get(suffix, JPEG) is not JPEG


def lossless_suffix(name: str) -> str:
    """Return the file name's suffix if its format is lossless, and otherwise ".tif"."""
    return Path(name).suffix if is_lossless(name) else ".tif"


def _what_does_not_fit(form: Format, dtype: np.dtype[Any], shape: tuple[int, ...], attrs: Attrs) -> str | None:
    model = model_of(attrs, shape[2])
    spare = shape[2] - COLOURS[model]
    if form.dtypes and dtype.name not in form.dtypes:
        return f"samples of {dtype}"
    if form in (JPEG, WEBP) and bits_of(attrs, dtype) != 8:
        return f"{bits_of(attrs, dtype)}-bit samples"
    if max(shape[:2]) > form.longest:
        return f"a side of more than {form.longest} pixels"
    plain_alpha = spare == 1 and attrs.get("extra_samples", [2]) == [2]
    if form.layouts and not (
        (not spare and model in form.layouts) or ((plain_alpha or not spare) and f"{model}+" in form.layouts)
    ):
        return f"{model} with extra channels of this kind" if spare else f"{model} channels"
    return None
