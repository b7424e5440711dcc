"""This module keeps out of a TIFF the tags that TIFF forbids, and those that would make a program misread it.

EXIF is a TIFF directory too, but nothing depends on its being valid, so cameras and programs write anything there.
"""

import struct
from collections.abc import Container
from fractions import Fraction

import numpy as np
import tifffile

from scanmend.io.formats.tiff import tags
from scanmend.io.metadata import exif

ANY = range(2**16)
# These give the number of values of each tag, and for whole numbers the values that are allowed.
SHORTS: dict[int, tuple[int, Container[float]]] = {
    263: (1, range(1, 4)),
    264: (1, ANY),
    265: (1, ANY),
    274: (1, range(1, 9)),
    290: (1, range(1, 6)),
    296: (1, range(1, 4)),
    297: (2, ANY),
    321: (2, ANY),
    332: (1, range(1, 3)),
    334: (1, ANY),
}
FRACTIONS = {282: 1, 283: 1, 286: 1, 287: 1, 318: 2, 319: 6, 529: 3, 532: 6}
TEXTS = (269, 270, 271, 272, 285, 305, 306, 315, 316, 333, 337, 33432)
EXTREMES = (280, 281)
EXACT_EXTREMES = (340, 341)
TRANSFER_FUNCTION = 301
YCBCR_COEFFICIENTS = 529
REFERENCE_BLACK_WHITE = 532
# The tags of Kodak, Olympus, MetaMorph, Zeiss, Adobe and Hamamatsu that hold offsets into the master.
POINTING = {33405, 33560, *range(33628, 33632), 34361, 34412, 50740, *range(65420, 65433)}


def valid_tags(directory: exif.Directory, model: str, samples: int, bits: int) -> tuple[exif.Directory, list[str]]:
    """Return the tags that a page may have, in the types that TIFF asks for, and the names of those that it may not.

    The page has so many `samples` of so many `bits` for each pixel. Tags that only said how the master was stored are
    left out without being named.
    """
    stale = tags.STORAGE | (set() if model == "ycbcr" else _ycbcr_tags(directory))
    described = {code: entry for code, entry in _plain(directory).items() if code not in stale}
    foreign = POINTING | set(tags.DNG if tags.DNG[0] in directory else ())
    checked = {code: None if code in foreign else _valid(described, code, samples, bits) for code in described}
    kept: exif.Directory = {code: entry for code, entry in checked.items() if entry}
    if not exif.resolution(kept) or exif.resolution(kept) != exif.resolution(described):
        kept = {code: entry for code, entry in kept.items() if code not in tags.RESOLUTION}
    lost = [code for code in described if code not in kept]
    if exif.resolution(described) and exif.number(described, 296) in (None, *exif.UNITS):  # it is written anew
        lost = [code for code in lost if code not in tags.RESOLUTION]
    elif not described.keys() & {282, 283}:  # a unit of nothing
        lost = [code for code in lost if code != 296]
    return kept, [tifffile.TIFF.TAGS.get(code, str(code)) for code in lost]


def _ycbcr_tags(directory: exif.Directory) -> set[int]:
    """Return the tags of YCbCr. RGB may have reference blacks too, but none in the middle of a channel's range."""
    levels = exif.numbers(directory, REFERENCE_BLACK_WHITE)
    is_chroma = len(levels) == 6 and levels[2] > levels[3] / 4
    return {YCBCR_COEFFICIENTS, REFERENCE_BLACK_WHITE} if is_chroma else {YCBCR_COEFFICIENTS}


def _plain(directory: exif.Directory) -> exif.Directory:
    """Leave out empty entries and directories, and shorten BigTIFF's numbers, for which plain TIFF has no type."""
    plain = exif.Directory()
    for code, entry in directory.items():
        if isinstance(entry, dict):
            plain |= {code: inner} if (inner := _plain(entry)) else {}
        elif entry.type in (16, 17) and entry.data:
            values = np.frombuffer(entry.data, "<u8" if entry.type == 16 else "<i8")
            short = values.astype("<u4" if entry.type == 16 else "<i4")
            fits = np.array_equal(short, values)
            kind, data = (4 if entry.type == 16 else 9, short) if fits else (12, values.astype("<f8"))
            plain[code] = exif.Entry(kind, data.tobytes())
        elif entry.data:
            plain[code] = entry
    return plain


def _valid(directory: exif.Directory, code: int, samples: int, bits: int) -> exif.Entry | exif.Directory | None:
    entry = directory[code]
    if isinstance(entry, dict):
        return entry
    if code in TEXTS:
        return exif.Entry(2, entry.data.rstrip(b"\0") + b"\0") if entry.type in (1, 2, 7) else None
    if code in SHORTS:
        count, allowed = SHORTS[code]
        values = exif.numbers(directory, code)[:count]
        return _shorts(values) if len(values) == count and all(value in allowed for value in values) else None
    if code in FRACTIONS:
        values = exif.numbers(directory, code)
        if len(values) != FRACTIONS[code] or not all(0 <= value < 2**32 - 1 for value in values):
            return None
        return entry if entry.type == 5 else exif.Entry(5, b"".join(map(_fraction, values)))
    if code in EXTREMES:  # libtiff refuses the file if they differ between the samples
        values = exif.numbers(directory, code)
        return _shorts(values[:1] * samples) if len(set(values)) == 1 and values[0] in ANY else None
    if code in EXACT_EXTREMES:
        return entry if len(exif.numbers(directory, code)) == samples else None
    if code == TRANSFER_FUNCTION:
        return entry if entry.type == 3 and entry.length in (2**bits, 3 * 2**bits) else None
    return entry


def _shorts(values: list[float]) -> exif.Entry:
    return exif.Entry(3, np.array(values, "<u2").tobytes())


def _fraction(value: float) -> bytes:
    return struct.pack("<II", *Fraction(value).limit_denominator(int((2**32 - 1) / (value + 1))).as_integer_ratio())
