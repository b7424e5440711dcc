"""libtiff decodes fax compression here, because imagecodecs' decoder loses its place and leaves the rest white.

It is called through libvips, which fails where libtiff warns. Pillow passes over those warnings.
"""

import struct
from typing import Any

import numpy as np

from scanmend.arrays import Pixels
from scanmend.io.formats.libvips import bands_of, libvips
from scanmend.io.metadata import exif

COMPRESSIONS = (2, 3, 4)
OPTIONS = {3: 292, 4: 293}  # the tag with the options of Group 3, and of Group 4


def decoded(data: bytes, page: Any, shape: tuple[int, int]) -> Pixels:
    """Decode one strip or tile of a page, by making it a TIFF of its own, to (y, x, 1) bits as they are stored."""
    if page.bitspersample != 1 or page.shaped[-1] != 1:
        raise ValueError("it has fax compression, but more than one bit for a pixel")
    height, width = shape
    values = {256: width, 257: height, 258: 1, 259: page.compression, 262: 1, 266: page.fillorder, 273: 8, 277: 1}
    values |= {278: height, 279: len(data)}
    if code := OPTIONS.get(page.compression):
        values[code] = page.tags.valueof(code, 0)
    directory: exif.Directory = {code: exif.Entry(4, struct.pack("<I", value)) for code, value in values.items()}
    data += bytes(len(data) % 2)
    tiff = b"II*\0" + struct.pack("<I", 8 + len(data)) + data + exif.write_directory(directory, 8 + len(data))
    with libvips() as pyvips:
        image = pyvips.Image.tiffload_buffer(tiff, access="sequential", fail_on="warning", unlimited=True)
        return np.concatenate([band > 0 for band in bands_of(image)])
