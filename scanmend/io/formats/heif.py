"""This module reads AVIF and HEIC, which share a container. Both are decoded whole, at their own bit depth."""

import re
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from scanmend.arrays import Pixels
from scanmend.errors import InputError, warn
from scanmend.io.metadata.orientation import without_orientation
from scanmend.io.metadata.picture import Picture, blob_attrs, check_rgba_size, choose_page, layout
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array

# These are codes of H.273, in which 2 is "unspecified".
SRGB_PRIMARIES = (1, 2)
SRGB_CURVES = (1, 2, 6, 13)


def read_avif(path: Location, page: int | None) -> Picture:
    data = Path(path).read_bytes()
    with AvifImagePlugin.AvifImageFile(path) as image:  # it turns the container's rotation into EXIF's
        index = choose_page(path, image.n_frames, page)
        info = image.info
        check_rgba_size(path, *image.size)
    pixels = imagecodecs.avif_decode(data, index)
    header = data.partition(b"mdat")[0]
    twelve = any(flags[0] & 0x20 for flags in re.findall(rb"av1C..(.)", header, re.DOTALL))
    if b"tmap" in header:
        warn(f"{path}: its gain map is not kept")
    return _picture(path, pixels, 12 if twelve else 10, info, header)


def read_heic(path: Location, page: int | None) -> Picture:
    try:
        import pillow_heif
    except ImportError:
        raise InputError(f"cannot read {path}: it is HEIC, which needs: pip install 'scanmend[heic]'") from None
    data = Path(path).read_bytes()
    images = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    image = images[choose_page(path, len(images), page)]
    check_rgba_size(path, *image.size)
    if image.info.get("depth_images") or image.info.get("aux"):
        warn(f"{path}: its depth or gain map is not kept")
    # The decoder has already applied the orientation to the pixels.
    info = image.info | {"exif": without_orientation((image.info.get("exif") or b"").removeprefix(b"Exif\0\0"))}
    return _picture(path, np.array(image), image.info["bit_depth"], info, data.partition(b"mdat")[0])


def _picture(path: Location, pixels: Pixels, bits: int, info: dict[Any, Any], header: bytes) -> Picture:
    raster = from_array(path, pixels)
    icc = info.get("icc_profile")
    codes = re.search(rb"colrnclx\0(.)\0(.)", header, re.DOTALL)
    if codes and not icc and (codes[1][0] not in SRGB_PRIMARIES or codes[2][0] not in SRGB_CURVES):
        warn(f"{path}: its colour space is not sRGB and has no ICC profile, so it is not kept; assign it to the result")
    attrs = blob_attrs(icc=icc, exif=(info.get("exif") or b"").removeprefix(b"Exif\0\0"), xmp=info.get("xmp"))
    attrs |= layout("rgb" if raster.shape[2] > 2 else "grey", raster.shape[2])
    return Picture(raster, attrs | ({"bits": bits} if pixels.dtype == np.uint16 and bits < 16 else {}), lossy=True)
