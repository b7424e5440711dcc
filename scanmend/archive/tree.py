"""This module walks the source tree, and sorts its files into scans and their companions, such as masks."""

import functools
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from scanmend.errors import first_line
from scanmend.io.formats.reading import is_picture
from scanmend.io.formats.writing import FORMATS
from scanmend.io.storage.checks import ZARR_MARKERS
from scanmend.io.storage.location import Location
from scanmend.restoration.sidecars import composed, folded

USUAL = {*FORMATS, ".zarr", ".dng", ".j2k", ".j2c", ".jpf", ".jpx", ".jpe", ".jfif"}
# A mask with one of these suffixes counts only if there is no other: it is likely the file that one was exported from.
UNUSUAL = {".bmp", ".gif", ".psd", ".psb", ".heic", ".heif", ".avif", ".jxl", ".pbm", ".pgm", ".ppm", ".pnm"}
UNUSUAL |= {".exr", ".dpx", ".fits", ".fts"}  # these cannot be read, so they fail by name and are not passed over
ZIPPED_STORE = ".zarr.zip"
CLUTTER = re.compile(
    r"\..*|(eh)?thumbs\.db|desktop\.ini|@eadir|__macosx"
    r"|\$recycle\.bin|#recycle|system volume information|lost\+found|scanmend-report"
    r"|recycler|network trash folder|temporary items|[#@~]snapshots?|@recycle|@recently-snapshot|@sharesnap|@tmp"
    r"|@gmt-\d{4}\.\d\d\.\d\d-\d\d\.\d\d\.\d\d|dfsrprivate",
    re.IGNORECASE | re.DOTALL,
)
TEMPORARY = re.compile(r"~\$.*|.*~|.*\.(part|partial|filepart|crdownload|tmp|bak)", re.IGNORECASE | re.DOTALL)
KINDS = ("mask", "stains", "protect", "guide", "donor", "infrared")  # of companions, by the word in their names
COMPANION = re.compile(rf"(.+)\.({'|'.join(KINDS)}|ir)\.[^.]+", re.IGNORECASE | re.DOTALL)
Index = dict[str, list[str]]


@dataclass
class Folder:
    """This lists one folder's files by kind. Companions are indexed by the case-folded name of their scan."""

    name: str  # below the root, with a final slash; empty for the root
    scans: dict[str, None] = field(default_factory=dict)  # an ordered set
    companions: dict[str, Index] = field(default_factory=lambda: {kind: defaultdict(list) for kind in KINDS})
    folders: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)  # the files that are no pictures
    faults: dict[str, str] = field(default_factory=dict)  # by name, with "" for the folder itself
    names: set[str] = field(default_factory=set)  # of the scans, with their accents composed
    stems: set[str] = field(default_factory=set)

    def add_scans(self, names: list[str]) -> None:
        self.scans |= dict.fromkeys(names)
        self.names.update(map(composed, names))
        self.stems.update(composed(stem_of(name)) for name in names)

    def references(self) -> list[str]:
        return [name for kind in ("guide", "donor") for names in self.companions[kind].values() for name in names]

    def unclaimed(self, kind: str) -> list[str]:
        """Return the companion files that are named after no scan in this folder."""
        claimed = {folded(name) for name in (*self.scans, *self.stems)}
        return [name for key, names in self.companions[kind].items() if key not in claimed for name in names]


@functools.lru_cache(4096)  # pairing asks for each name many times
def stem_of(name: str) -> str:
    return name[: -len(ZIPPED_STORE)] if name.lower().endswith(ZIPPED_STORE) else Path(name).stem


def walk(root: Path, avoid: Collection[Path]) -> Iterator[Folder]:
    """Yield each folder of a tree.

    Links are followed, unless they lead to a parent or into a resolved path in `avoid`.
    """
    pending: list[tuple[str, tuple[Path, ...]]] = [("", (root.resolve(),))]
    while pending:
        name, trail = pending.pop()
        folder = list_folder(root / name, name, {place.name for place in avoid if place.parent == trail[-1]})
        yield folder
        for inner in reversed(folder.folders):
            real = (trail[-1] / inner).resolve()
            if real not in trail and not any(real.is_relative_to(place) for place in avoid):
                pending.append((f"{name}{inner}/", (*trail, real)))


def list_folder(path: Path, name: str = "", avoid: Collection[str] = ()) -> Folder:
    folder = Folder(name)
    try:
        with os.scandir(path) as found:
            entries = sorted(found, key=lambda entry: entry.name)
    except OSError as error:
        folder.faults[""] = f"cannot list {path}: {first_line(error)}"
        return folder
    for entry in entries:
        if entry.name not in avoid and not CLUTTER.fullmatch(entry.name):
            try:
                _sort_into(folder, entry)
            except OSError as error:
                folder.faults[entry.name] = f"cannot read {entry.path}: {first_line(error)}"
    # With no scan to belong to, a picture that is named like a companion is a master in its own right.
    folder.add_scans(folder.unclaimed("infrared") + folder.unclaimed("protect"))
    # So is one like travel.guide.tif that has a mask of its own.
    masks = folder.companions["mask"] | folder.companions["stains"]
    folder.add_scans([name for name in folder.references() if {folded(name), folded(stem_of(name))} & masks.keys()])
    return folder


def is_store(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any((path / marker).exists() for marker in ZARR_MARKERS)


def _sort_into(folder: Folder, entry: os.DirEntry[str]) -> None:
    path = Path(entry.path)
    suffix = path.suffix.lower()
    if entry.is_dir() and not is_store(path):
        folder.folders.append(entry.name)
    elif TEMPORARY.fullmatch(entry.name):
        pass
    elif not entry.is_dir() and not entry.is_file():
        path.stat()  # a broken link is a fault
        folder.others.append(entry.name)
    elif suffix not in USUAL | UNUSUAL and not is_picture(Location.of(path)):
        folder.others.append(entry.name)
    elif match := COMPANION.fullmatch(entry.name):
        kind = match[2].casefold()
        folder.companions[kind if kind in KINDS else "infrared"][folded(match[1])].append(entry.name)
    else:
        folder.add_scans([entry.name])
