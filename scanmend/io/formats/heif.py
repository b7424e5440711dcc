"""AVIF and HEIC, which share a container. Both are decoded whole, at their own depth."""

import re
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from scanmend.arrays import Pixels
from scanmend.errors import InputError, warn
from scanmend.io.metadata.orientation import without_orientation
from scanmend.io.metadata.picture import Picture, check_size, choose_page, layout, texts
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import held

SRGB_PRIMARIES, SRGB_CURVES = (1, 2), (1, 2, 6, 13)  # in H.273's codes, where 2 is "unspecified"


def read_avif(path: Location, page: int | None) -> Picture:
    data = Path(path).read_bytes()
    with AvifImagePlugin.AvifImageFile(path) as image:  # it turns the container's rotation into EXIF's
        index, info = choose_page(path, image.n_frames, page), image.info
        _check(path, image.size)
    pixels, header = imagecodecs.avif_decode(data, index), data.partition(b"mdat")[0]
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
    _check(path, image.size)
    if image.info.get("depth_images") or image.info.get("aux"):
        warn(f"{path}: its depth or gain map is not kept")
    # The decoder has turned the pixels.
    info = image.info | {"exif": without_orientation((image.info.get("exif") or b"").removeprefix(b"Exif\0\0"))}
    return _picture(path, np.array(image), image.info["bit_depth"], info, data.partition(b"mdat")[0])


def _check(path: Location, size: tuple[int, int]) -> None:
    plausible = 40_000 * Path(path).stat().st_size
    check_size(path, (size[1], size[0], 4), block_bytes=4 * size[0] * size[1], plausible_pixels=plausible)


def _picture(path: Location, pixels: Pixels, bits: int, info: dict[Any, Any], header: bytes) -> Picture:
    raster, icc = held(path, pixels), info.get("icc_profile")
    codes = re.search(rb"colrnclx\0(.)\0(.)", header, re.DOTALL)
    if codes and not icc and (codes[1][0] not in SRGB_PRIMARIES or codes[2][0] not in SRGB_CURVES):
        warn(f"{path}: its colour space is not sRGB and has no ICC profile, so it is not kept; assign it to the result")
    attrs = texts(icc=icc, exif=(info.get("exif") or b"").removeprefix(b"Exif\0\0"), xmp=info.get("xmp"))
    attrs |= layout("rgb" if raster.shape[2] > 2 else "grey", raster.shape[2])
    return Picture(raster, attrs | ({"bits": bits} if pixels.dtype == np.uint16 and bits < 16 else {}), lossy=True)
