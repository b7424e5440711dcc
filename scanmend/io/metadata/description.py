"""This module keeps the OME or ImageJ description of a TIFF true of the file that is written.

Programs believe these descriptions rather than the file's own directories.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

OME = re.compile(rb"\s*<.*?\bOME\b[^>]*openmicroscopy\.org", re.DOTALL)
IMAGEJ = b"ImageJ="
FILE_NAME = re.compile(rb"<((?:\w+:)?UUID)\b[^>]*?(?:/>|>(.*?)</\1>)", re.DOTALL)
TYPES = {"float32": b"float", "float64": b"double", "bool": b"bit"}


def for_this_file(text: bytes) -> bytes:
    """Remove from OME-XML the name of the file that holds each plane, which would lead a reader to the master."""
    if not OME.match(text):
        return text
    return re.sub(rb"(<(?:\w+:)?Pixels\b[^>]*\sBigEndian=.)true", rb"\1false", FILE_NAME.sub(b"", text))


def misfit(text: bytes, shape: Sequence[int], dtype: np.dtype[Any], pages: int) -> str | None:
    """Say why a description is not that of so many pages, of which the first has this shape and dtype, or give None."""
    if text.startswith(IMAGEJ):
        count = re.search(rb"\nimages=(\d{1,9})", text)
        return "the ImageJ description is of other pages" if count and int(count[1]) != pages else None
    if not OME.match(text):
        return None
    if len({found[2] for found in FILE_NAME.finditer(text)}) > 1 or re.search(rb"<(\w+:)?BinaryOnly\b", text):
        return "the OME description is of several files"
    wanted = {
        (b"Pixels", b"SizeY"): b"%d" % shape[0],
        (b"Pixels", b"SizeX"): b"%d" % shape[1],
        (b"Pixels", b"Type"): TYPES.get(dtype.name, dtype.name.encode()),
    }
    fits = all(_values(text, *place)[:1] in ([], [value]) for place, value in wanted.items())
    fits &= all(each.isdigit() and float(each) < pages for each in _values(text, b"TiffData", b"IFD"))
    return None if fits else "the OME description is of other pixels"


def _values(text: bytes, element: bytes, attribute: bytes) -> list[bytes]:
    return re.findall(rb"<(?:\w+:)?%s\b[^>]*\s%s=[\"']([^\"']*)" % (element, attribute), text)
