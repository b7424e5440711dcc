"""This module reads AVIF and HEIC, which share a container. Both are decoded whole, at their own bit depth."""

import re
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from scanmend.engine.rasters import Raster
from scanmend.errors import InputError, warn
from scanmend.io.formats.frames import chosen_frames
from scanmend.io.formats.matte import without_matte
from scanmend.io.metadata.orientation import without_orientation
from scanmend.io.metadata.picture import Attrs, Page, Pages, Picture, blob_attrs, check_whole, choose_pages, layout
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array

# These are codes of H.273, in which 2 is "unspecified".
SRGB_PRIMARIES = (1, 2)
SRGB_CURVES = (1, 2, 6, 13)


def read_avif(path: Location, page: Page) -> Pages:
    data = Path(path).read_bytes()
    header = data.partition(b"mdat")[0]
    with AvifImagePlugin.AvifImageFile(path) as image:  # it turns the container's rotation into EXIF's
        count = image.n_frames
        info = image.info
        check_whole(path, (image.height, image.width, 4), frames=count)
    chosen = choose_pages(path, count, page)
    pixels = imagecodecs.avif_decode(data)  # asked for one frame, it writes all of them into the room for one
    twelve = any(flags[0] & 0x20 for flags in re.findall(rb"av1C..(.)", header, re.DOTALL))
    if b"tmap" in header or b"auxiliary:depth" in header:
        warn(f"{path}: its depth or gain map is not kept")
    if b"clap" in header:
        warn(f"{path}: the whole picture is read, and its cropping for display is not kept")
    if count == 1:
        _warn_of_sequence(path, header)
    rasters = chosen_frames(path, pixels if count > 1 else [pixels], chosen)
    attrs = _attrs(path, rasters[0], 12 if twelve else 10, info, header)
    return Pages.of([_picture(raster, attrs, header) for raster in rasters])


def read_heic(path: Location, page: Page) -> Pages:
    try:
        import pillow_heif
    except ImportError:
        raise InputError(f"cannot read {path}: it is HEIC, which needs: pip install 'scanmend[heic]'") from None
    data = Path(path).read_bytes()
    header = data.partition(b"mdat")[0]
    images = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    chosen = choose_pages(path, len(images), page)
    _warn_of_sequence(path, header)
    return Pages.of([_heic_picture(path, images[index], header) for index in chosen])


def _heic_picture(path: Location, image: Any, header: bytes) -> Picture:
    check_whole(path, (image.size[1], image.size[0], 4))
    if image.info.get("depth_images") or image.info.get("aux"):
        warn(f"{path}: its depth or gain map is not kept")
    # The decoder has already applied the orientation to the pixels.
    info = image.info | {"exif": without_orientation((image.info.get("exif") or b"").removeprefix(b"Exif\0\0"))}
    raster = from_array(path, np.array(image))
    bits = info["bit_depth"]
    if image.premultiplied_alpha:
        raster = without_matte(raster, [0] * (raster.shape[2] - 1), 2**bits - 1)
    return _picture(raster, _attrs(path, raster, bits, info, header), header)


def _picture(raster: Raster, attrs: Attrs, header: bytes) -> Picture:
    has_thumbnail = re.search(rb"\0\0\0.thmb", header, re.DOTALL)
    return Picture(raster, attrs, lossy=True).revised(has_reduced_copies=True if has_thumbnail else None)


def _warn_of_sequence(path: Location, header: bytes) -> None:
    if re.search(rb"stsz.{8}(?!\0\0\0[\0\1])", header, re.DOTALL):  # a track with more than one sample
        warn(f"{path}: only its still pictures are read, and its animation is not kept")


def _attrs(path: Location, raster: Raster, bits: int, info: dict[Any, Any], header: bytes) -> Attrs:
    icc = info.get("icc_profile")
    codes = re.search(rb"colrnclx\0(.)\0(.)", header, re.DOTALL)
    if codes and not icc and (codes[1][0] not in SRGB_PRIMARIES or codes[2][0] not in SRGB_CURVES):
        warn(f"{path}: its colour space is not sRGB and has no ICC profile, so it is not kept; assign it to the result")
    attrs = blob_attrs(icc=icc, exif=(info.get("exif") or b"").removeprefix(b"Exif\0\0"), xmp=info.get("xmp"))
    attrs |= layout("rgb" if raster.shape[2] > 2 else "grey", raster.shape[2])
    return attrs | ({"bits": bits} if raster.dtype == np.uint16 and bits < 16 else {})
