"""This module tells whether a file or a Zarr store is still what it was."""

import contextlib
import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from scanmend.errors import InputChanged, InputError
from scanmend.io.formats.reading import reading
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.io.storage.snapshot import fingerprint, listing


def sha256(place: str | os.PathLike[str]) -> str:
    """Hash a file. For a store, hash the lines that `sha256sum` prints for its files, sorted by name."""
    location = Location.of(place)
    system, root = location.system()
    names = sorted(map(os.fsencode, listing(location)))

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
    """Return a text that changes when a file or store is written to, and that is cheap to take."""
    return files.stamp(Path(location)) if location.is_local else fingerprint(location)


def has_changed(location: Location, before: str) -> bool:
    """Compare with an earlier stamp. A web server lists nothing, so there a store is watched only as it is read."""
    return stamp(location) != before and (location.is_local or bool(listing(location)))


@contextlib.contextmanager
def inputs_unchanged(inputs: Mapping[str, Location], facts: Mapping[str, Any]) -> Iterator[None]:
    """Fail at the end if an input was written to. That is then taken for the cause of any other error too."""

    def check() -> None:
        for role, path in inputs.items():
            if has_changed(path, facts[role]["stamp"]):
                raise InputChanged(f"{path.name} changed while it was being restored")

    try:
        yield
    except Exception:
        with contextlib.suppress(OSError):
            check()
        raise
    check()


def input_facts(location: Location, *, hashed: bool = True) -> dict[str, Any]:
    with reading(location):
        before = stamp(location)
        return {"path": location.path} | ({"sha256": sha256(location)} if hashed else {}) | {"stamp": before}


def output_facts(name: str, path: Path) -> dict[str, Any]:
    return {"path": name, "sha256": sha256(path), "stamp": files.stamp(path, movable=True)}
