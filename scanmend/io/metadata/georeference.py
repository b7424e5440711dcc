"""This module keeps a map's place on the earth, which is in GeoTIFF tags, a GeoJP2 box, or files beside the map."""

import os
import struct
from pathlib import Path

from scanmend.errors import warn
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import Attrs, blob, blob_attrs, blobs_in, encoded
from scanmend.io.storage.location import Location

TAGS = (33550, 33920, 33922, 34264, 34735, 34736, 34737)
GEOJP2 = b"uuid" + bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
# A GeoJP2 box holds a TIFF of one black pixel, which lies at offset 8.
ONE_PIXEL = {256: 1, 257: 1, 258: 8, 259: 1, 262: 1, 273: 8, 277: 1, 278: 1, 279: 1}


def is_georeferenced(attrs: Attrs) -> bool:
    boxes = blobs_in(attrs, "jp2_boxes")
    return bool(_tags(blob(attrs, "exif"))) or any(box.startswith(GEOJP2) or b"gml.data" in box[:32] for box in boxes)


def with_geojp2(attrs: Attrs) -> Attrs:
    """Put any GeoTIFF tags into a GeoJP2 box too."""
    tags = _tags(blob(attrs, "exif"))
    boxes = blobs_in(attrs, "jp2_boxes")
    if not tags or any(box.startswith(GEOJP2) for box in boxes):
        return attrs
    directory = {code: exif.Entry(3, struct.pack("<H", value)) for code, value in ONE_PIXEL.items()} | tags
    return attrs | {"jp2_boxes": encoded([*boxes, GEOJP2 + b"II*\0\n\0\0\0\0\0" + exif.write_directory(directory, 10)])}


def with_geotiff(attrs: Attrs) -> Attrs:
    """Turn any GeoJP2 box into GeoTIFF tags."""
    boxes = blobs_in(attrs, "jp2_boxes")
    box = next((box for box in boxes if box.startswith(GEOJP2)), b"")
    if not (tags := _tags(box[len(GEOJP2) :])):
        return attrs
    boxes.remove(box)
    rest = {name: value for name, value in attrs.items() if name != "jp2_boxes"}
    rest |= {"jp2_boxes": encoded(boxes)} if boxes else {}
    return rest | blob_attrs(exif=exif.build(exif.parse(blob(attrs, "exif")) | tags))


def world_file_to_copy(master: Location, output: Location) -> tuple[Location, Location] | None:
    """Return the master's world file and its place beside the output, and warn of the files that are not copied.

    Programs look for a.tfw beside a.tif, and for a.webpw beside a.webp.
    """
    is_store = output.suffix == ".zarr"
    warn_of_files_left(master, output, world_file=is_store)
    if is_store or not (sources := _world_files(master)):
        return None
    suffix = output.suffix[:2] + output.suffix[-1] if len(output.suffix) == 4 else output.suffix
    target = output.with_name(f"{Path(output.name).stem}{suffix}w")
    return None if any(map(target.lies_in, sources)) else (sources[0], target)


def warn_of_files_left(master: Location, output: Location, *, world_file: bool) -> None:
    """Name the files that place the master on the earth and do not serve the output, with or without the world file."""
    own = _other_files(master) + (_world_files(master)[:1] if world_file else [])
    if left := [each.name for each in own if each not in _other_files(output) + _world_files(output)]:
        warn(f"{output}: the georeferencing in {', '.join(left)} is not carried over")


def _world_files(picture: Location) -> list[Location]:
    """List the world files beside a picture, in the order in which GDAL prefers them."""
    suffix = picture.suffix
    return _beside(picture, [suffix[:2] + suffix[-1:] + "w", suffix + "w", ".wld"])


def _other_files(picture: Location) -> list[Location]:
    """List the files beside a picture that hold its projection, its control points or GDAL's notes on it."""
    suffix = Path(picture.name).suffix
    return _beside(picture, [".prj", ".tab", ".map", f"{suffix}.aux.xml", f"{suffix}.points"])


def _beside(picture: Location, endings: list[str]) -> list[Location]:
    if not picture.is_local or not picture.suffix:
        return []
    found = []
    for ending in endings:
        spellings = (picture.with_name(Path(picture.name).stem + each) for each in (ending, ending.upper()))
        found += [each for each in spellings if os.path.isfile(each)][:1]  # noqa: PTH113, as a name may be too long
    return found


def _tags(data: bytes) -> exif.Directory:
    return {code: entry for code, entry in exif.parse(data).items() if code in TAGS}
