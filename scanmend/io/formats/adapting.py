"""This module adapts a page's metadata to its output, so that no program misreads it, and names what is left out."""

from typing import Any, NamedTuple

import numpy as np

from scanmend.io.formats.tiff import tags
from scanmend.io.formats.tiff.validity import valid_tags
from scanmend.io.formats.writing import FORMATS, JP2, JPEG, METADATA, PNG, TIFF, Format, is_bilevel
from scanmend.io.formats.zarr.attributes import own_checks
from scanmend.io.metadata import description, exif, georeference
from scanmend.io.metadata.picture import Attrs, bits_of, blob, blob_attrs, model_of
from scanmend.io.metadata.thumbnails import BLOBS, LISTS, without_thumbnails
from scanmend.io.storage.location import Location

NEWER = ("compression", "has_reduced_copies")  # the attributes that releases before 0.3.0 did not read
MAKER_NOTE = 37500
# Maker notes that begin so count their offsets from their own start. The others count from the start of the EXIF.
MOVABLE_NOTES = (b"Nikon\0\2", b"FUJIFILM", b"OLYMPUS\0", b"OM SYSTEM\0", b"Apple iOS\0", b"PENTAX \0")


class Destination(NamedTuple):
    """This says what a page is written to."""

    output: Location
    pages: int  # of the whole file
    pyramid: bool
    compression: str | None  # if the user chose one


def adapted(attrs: Attrs, shape: tuple[int, ...], dtype: np.dtype[Any], to: Destination) -> tuple[Attrs, list[str]]:
    """Return the attributes with which to write a page, and a warning for each thing that they leave out."""
    form = FORMATS.get(to.output.suffix)
    checks = own_checks(shape[2])
    if form is None and not all(checks[name](attrs[name]) for name in attrs.keys() & {*BLOBS, *LISTS}):
        return attrs, []  # Zarr takes a user's own attributes, even if they are called "exif"
    attrs, names = without_thumbnails(attrs)
    notes = [f"the thumbnail in {METADATA[name]} is not kept, as it shows the unrestored picture" for name in names]
    if attrs.get("has_reduced_copies") and not to.pyramid:
        notes.append("the master's thumbnail or reduced levels are not kept; --pyramid makes new levels")
    attrs = _without(attrs, "has_reduced_copies")
    if _moves_maker_note(blob(attrs, "exif"), form):
        notes.append("the maker note in EXIF has moved, so programs may not find all its values")
    attrs = _with_true_description(attrs, shape, dtype, to.pages, notes)
    if form is TIFF:
        attrs = _for_tiff(attrs, shape, dtype, to, notes)
    elif form is JP2:
        attrs = georeference.with_geojp2(attrs)
    elif georeference.is_georeferenced(attrs):
        notes.append("programs for maps will not find its georeferencing (GeoTIFF or GeoJP2); use .tif or .jp2")
    if form and "resolution" in attrs and not _holds_resolution(form, *attrs["resolution"]):
        if exif.resolution(exif.parse(blob(attrs, "exif"))) != attrs["resolution"]:
            notes.append("{} cannot hold a resolution of {:g} x {:g} ({})".format(form.name, *attrs["resolution"]))
        attrs = _without(attrs, "resolution")
    if form is PNG and blob(attrs, "icc")[16:20] == (b"GRAY" if shape[2] > 2 else b"RGB "):
        notes.append("the ICC profile is for another number of colours, which PNG forbids, so it is not kept")
        attrs = _without(attrs, "icc")
    return attrs, [f"{to.output}: {note}" for note in notes]


def unadapted(attrs: Attrs) -> Attrs:
    """Return the attributes with which releases before 0.3.0 wrote a page."""
    return _without(attrs, *NEWER)


def compression_of(
    attrs: Attrs, shape: tuple[int, ...], dtype: np.dtype[Any], chosen: str | None, *, pyramid: bool
) -> str:
    """Return the compression of a TIFF page, which is the `chosen` one if there is any."""
    if chosen:
        return chosen
    if attrs.get("compression") == "group4" and is_bilevel(attrs, shape, dtype, pyramid=pyramid):
        return "group4"
    is_packed = shape[2] > 1 if dtype.kind == "b" else bits_of(attrs, dtype) < 8 * dtype.itemsize
    return "none" if is_packed else "deflate"


def _for_tiff(attrs: Attrs, shape: tuple[int, ...], dtype: np.dtype[Any], to: Destination, notes: list[str]) -> Attrs:
    unreadable: list[int] = []
    if not exif.parse(blob(attrs, "exif"), unreadable) and len(blob(attrs, "exif").rstrip(b"\0")) > 8:
        notes.append("the EXIF is broken, and is not kept")
    elif unreadable:
        notes.append(f"the EXIF tags {', '.join(map(str, unreadable))} are broken, and are not kept")
    attrs = georeference.with_geotiff(attrs)
    samples = 1 if "palette" in attrs and shape[2] == 3 and not to.pyramid else shape[2]
    directory = exif.parse(blob(attrs, "exif"))
    directory, lost = valid_tags(directory, model_of(attrs, shape[2]), samples, bits_of(attrs, dtype))
    if lost:
        notes.append(f"these tags would not be valid in this TIFF, and are not kept: {', '.join(lost)}")
    is_imagej = _description(directory).startswith(description.IMAGEJ)
    if is_imagej and to.pyramid:
        notes.append("ImageJ cannot open the tiles of a pyramid, except through Bio-Formats")
    compression = compression_of(attrs, shape, dtype, to.compression, pyramid=to.pyramid)
    return _with_tags(attrs, directory) | {"compression": compression, "for_imagej": is_imagej and not to.pyramid}


def _with_true_description(
    attrs: Attrs, shape: tuple[int, ...], dtype: np.dtype[Any], pages: int, notes: list[str]
) -> Attrs:
    directory = exif.parse(blob(attrs, "exif"))
    text = _description(directory)
    if cause := description.misfit(text, shape, dtype, pages):
        notes.append(f"{cause}, and is not kept")
        return _with_tags(attrs, {code: entry for code, entry in directory.items() if code != tags.DESCRIPTION})
    if (own := description.for_this_file(text)) != text:
        return _with_tags(attrs, directory | {tags.DESCRIPTION: exif.Entry(2, own)})
    return attrs


def _moves_maker_note(data: bytes, form: Format | None) -> bool:
    """Tell whether a maker note's offsets will be wrong. EXIF that was read from a TIFF has been laid out anew."""
    directory = exif.parse(data)
    inner = directory.get(exif.NESTING[0])
    note = inner.get(MAKER_NOTE) if isinstance(inner, dict) else None
    if not isinstance(note, exif.Entry) or note.data.startswith(MOVABLE_NOTES):
        return False
    return form is TIFF or exif.build(directory) == data


def _holds_resolution(form: Format, x: float, y: float, unit: str) -> bool:
    """Tell whether a format's header can give a resolution to within half a percent."""
    if form is JPEG or form is PNG:  # which have whole numbers, to the inch and to the metre
        factor = ({"inch": 1, "cm": 2.54} if form is JPEG else {"inch": 100 / 2.54, "cm": 100, "none": 1}).get(unit, 0)
        most = 2**16 if form is JPEG else 2**31
        return all(0 < size < most - 1 and abs(round(size) / size - 1) < 0.005 for size in (x * factor, y * factor))
    return all(1e-9 < size < 2**32 - 1 for size in (x, y)) and (form is not JP2 or unit != "none")


def _description(directory: exif.Directory) -> bytes:
    entry = directory.get(tags.DESCRIPTION)
    return entry.data if isinstance(entry, exif.Entry) else b""


def _with_tags(attrs: Attrs, directory: exif.Directory) -> Attrs:
    return _without(attrs, "exif") | blob_attrs(exif=exif.build(directory))


def _without(attrs: Attrs, *names: str) -> Attrs:
    return {key: value for key, value in attrs.items() if key not in names}
