"""This module knows the names under which scanners and their users save a scan's infrared beside it."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from scanmend.errors import InputError
from scanmend.io.storage.location import Location

INFRARED = re.compile(r"(.+?)[-_. ]\(?(?:ir|infrared|infrarot)\)?\.[^.]+", re.IGNORECASE | re.DOTALL)
VISIBLE = re.compile(r"(.+?)[-_. ]\(?(?:rgb|vis|visible|colou?r)\)?", re.IGNORECASE | re.DOTALL)
SUFFIXES = {".tif", ".tiff", ".btf", ".dng", ".png", ".jpg", ".jpeg", ".jp2", ".webp", ".zarr"}


def composed(name: str) -> str:
    """Compose a name's accents. macOS stores é as e and an accent, and other systems as one letter."""
    return unicodedata.normalize("NFC", name)


def folded(name: str) -> str:
    """Return a form that is equal for names which differ only in case, or in how their accents are stored."""
    return composed(name.lower())


def infrared_index(names: Iterable[str]) -> dict[str, list[str]]:
    """Collect the names like NAME_IR.tif, under their NAME as `folded` gives it."""
    index: dict[str, list[str]] = {}
    for name in sorted(names):
        if Path(name).suffix.lower() in SUFFIXES and (match := INFRARED.fullmatch(name)):
            index.setdefault(folded(match[1]), []).append(name)
    return index


def infrared_of(scan: str, index: dict[str, list[str]]) -> str | None:
    """Look up the infrared of a scan that is called NAME.tif or NAME_RGB.tif."""
    stem = Path(scan).stem
    for key in (scan, stem, match[1] if (match := VISIBLE.fullmatch(stem)) else stem):
        names = index.get(folded(key), [])
        names = [name for name in names if Path(name).suffix.lower() == Path(scan).suffix.lower()] or names
        if len(names) > 1:
            raise InputError(f"{scan} has more than one infrared file: {', '.join(names)}")
        if names:
            return names[0]
    return None


def infrared_beside(scan: Location) -> Location | None:
    try:
        names = [path.name for path in Path(scan).parent.iterdir()] if scan.is_local else []
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None
    name = infrared_of(scan.name, infrared_index(names))
    return scan.with_name(name) if name else None
