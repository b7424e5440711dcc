"""These tables tell the TIFF tags that describe a picture, which are kept, from those that describe its storage."""

import functools

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Derived, Raster
from scanmend.io.metadata.picture import Attrs, bits_of

BLOBS = {"icc": 34675, "xmp": 700, "iptc": 33723, "photoshop": 34377}
RESOLUTION = (282, 283, 296)
DESCRIPTION = 270
PAGE_NAME = 285
PAGE_NUMBER = 297
PREDICTOR = 317
LAYERS = 37724
IMAGEJ = 50839
PACKBITS = 32773
JPEG = (6, 7, 33007, 34892)  # compressions
STORAGE = frozenset(
    {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 320, 322, 323, 324, 325}
    | {326, 327, 328, 330, 338, 339, 347, 400, *range(512, 522), 530, 531, 32995, 32996, 32997, 32998}
    | {37724, 50674, 50838, 50839}  # Photoshop's and ImageJ's layers hold the unrestored picture
)
DNG = range(50706, 52600)  # how to develop raw samples; a file with these tags is taken for a DNG


def recoded(raster: Raster, attrs: Attrs) -> Raster:
    """Convert between stored samples and ones in which black is 0 and Lab's a and b are continuous, either way."""
    bits = bits_of(attrs, raster.dtype)
    flips = np.zeros(raster.shape[2], raster.dtype)
    if raster.dtype.kind in "bu" and attrs.get("white_is_zero"):
        flips[0] = 2**bits - 1
    elif raster.dtype.kind == "u" and attrs.get("signed_lab"):
        flips[1:3] = 2 ** (bits - 1)
    return Derived(raster, functools.partial(np.bitwise_xor, flips)) if flips.any() else raster


def as_written(raster: Raster, attrs: Attrs) -> Raster:
    """Return the samples for the encoder. That puts the high byte of 24 bits first, even in a little-endian file."""
    raster = recoded(raster, attrs)
    return Derived(raster, _three_bytes_reversed) if bits_of(attrs, raster.dtype) == 24 else raster


def _three_bytes_reversed(samples: Pixels) -> Pixels:
    return samples.byteswap() >> 8
