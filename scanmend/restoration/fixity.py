"""Telling whether a file or a Zarr store is still what it was."""

import hashlib
import os
import stat
from pathlib import Path
from typing import Any

from scanmend.errors import InputError, first_line
from scanmend.io.places import files_under, fingerprint, is_url, locate


def sha256(path: str) -> str:
    """Of a file's bytes. For a store it is that of the lines which `sha256sum` prints for its files, sorted by name."""
    system, inner = locate(path)
    if not system.isdir(inner):
        with system.open(inner, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    found = system.find(inner) if is_url(path) else [each.as_posix() for each in files_under(Path(inner))]
    names = sorted(os.fsencode(name.removeprefix(inner + "/")) for name in found)
    lines = (b"%s  %s\n" % (sha256(f"{path.rstrip('/')}/{os.fsdecode(name)}").encode(), name) for name in names)
    return hashlib.sha256(b"".join(lines)).hexdigest()


def stamp(path: str, *, movable: bool = False) -> str:
    """Cheap, and other than before once the file was written to. A `movable` stamp survives a rename."""
    if is_url(path):
        return fingerprint(path)
    facts = Path(path).stat()
    if not stat.S_ISDIR(facts.st_mode):
        return f"{facts.st_size} {facts.st_mtime_ns}" + ("" if movable else f" {facts.st_ctime_ns}")
    stamps = sorted(
        (file.relative_to(path).as_posix(), stamp(str(file), movable=movable)) for file in files_under(Path(path))
    )
    return hashlib.sha256(ascii(stamps).encode()).hexdigest()


def last_written(path: str) -> float:
    """A time in the future, from another machine's clock, gives way to the time that the file arrived."""
    return min(Path(path).stat().st_mtime, arrived(path)) if os.name == "posix" else Path(path).stat().st_mtime


def arrived(path: str) -> float:
    """When the file, or the last file of a store, was last changed here. A copy cannot backdate this."""
    facts = [each.stat() for each in (Path(path), *files_under(Path(path)))]
    return max(each.st_ctime if os.name == "posix" else max(each.st_mtime, each.st_ctime) for each in facts)


def input_facts(path: str) -> dict[str, Any]:
    try:
        before = stamp(path)
        return {"path": whole_path(path), "sha256": sha256(path), "stamp": before}
    except OSError as error:
        raise InputError(f"cannot read {path}: {first_line(error)}") from error


def output_facts(path: Path) -> dict[str, Any]:
    return {"path": path.name, "sha256": sha256(str(path)), "stamp": stamp(str(path), movable=True)}


def whole_path(path: str) -> str:
    return path if is_url(path) else str(Path(path).absolute())
