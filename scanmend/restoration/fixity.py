"""Telling whether a file or a Zarr store is still what it was."""

import hashlib
import os
from pathlib import Path
from typing import Any

from scanmend.errors import InputError
from scanmend.io.formats.reading import reading
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.io.storage.snapshot import fingerprint, listing


def sha256(place: str | os.PathLike[str]) -> str:
    """Of a file's bytes. For a store it is that of the lines which `sha256sum` prints for its files, sorted by name."""
    location = Location.of(place)
    (system, root), names = location.system(), sorted(map(os.fsencode, listing(location)))

    def of_file(name: bytes) -> str:
        with system.open(f"{root}/{os.fsdecode(name)}".rstrip("/"), "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    if not names and not location.is_local:
        raise InputError(
            f"cannot record {location}: its files cannot be listed, so it has no checksum; copy it here first"
        )
    if names == [b""]:
        return of_file(b"")
    return hashlib.sha256(b"".join(b"%s  %s\n" % (of_file(name).encode(), name) for name in names)).hexdigest()


def stamp(location: Location) -> str:
    return files.stamp(Path(location)) if location.is_local else fingerprint(location)


def has_changed(location: Location, before: str) -> bool:
    """A web server lists nothing, so there only the store's metadata is watched, as it is read."""
    return stamp(location) != before and (location.is_local or bool(listing(location)))


def input_facts(location: Location, *, hashed: bool = True) -> dict[str, Any]:
    with reading(location):
        before = stamp(location)
        return {"path": location.path} | ({"sha256": sha256(location)} if hashed else {}) | {"stamp": before}


def output_facts(name: str, path: Path) -> dict[str, Any]:
    return {"path": name, "sha256": sha256(path), "stamp": files.stamp(path, movable=True)}
