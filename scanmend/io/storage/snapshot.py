"""What an input's files were when it was opened, so that whoever reads them can prove that they are the same.

Zarr leaves out a chunk that is all the fill value. Without this proof, a store that is gone would read as blank.
"""

import hashlib
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from scanmend.errors import ReadError
from scanmend.io.storage.files import files_under
from scanmend.io.storage.location import Location

METADATA = ("zarr.json", ".zarray")


class Snapshot:
    """Of one file, or of the folder of one array in a store."""

    def __init__(self, location: Location, folder: str = "") -> None:
        self.location, (self.system, root) = location, location.system()
        self.root = f"{root}/{folder}".rstrip("/")
        found = listing(location, folder)
        self.stamps = {name: _stamp(facts) for name, facts in found.items()}
        self.token = _digest(location, found) if found else uuid.uuid4().hex
        self.metadata = None if found else self._metadata()  # a web server lists nothing

    def verify(self, names: Iterable[str] = ("",)) -> None:
        """Call it after reading these files below the root, or after finding that they are absent."""
        if not self.stamps:
            same = self._metadata() == self.metadata
        else:
            names = {*names, *(name for name in METADATA if name in self.stamps)}
            same = all(self._present_stamp(name) == self.stamps.get(name) for name in names)
        if not same:
            raise ReadError(
                f"cannot read {self.location}: it has changed or gone since it was opened, or a worker does not see it"
            )

    def _present_stamp(self, name: str) -> tuple[Any, ...] | None:
        path = f"{self.root}/{name}".rstrip("/")
        try:
            if self.location.is_local:
                return _stamp(_local_facts(Path(path)))
            self.system.invalidate_cache(path)
            return _stamp(self.system.info(path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _metadata(self) -> list[bytes]:
        paths = (f"{self.root}/{name}" for name in METADATA)
        return [self.system.cat_file(path) for path in paths if self.system.exists(path)]


def fingerprint(location: Location) -> str:
    """Changes when a file, or any file of a store, is written to. No pixel is read."""
    found = listing(location)
    return _digest(location, found) if found else uuid.uuid4().hex


def listing(location: Location, folder: str = "") -> dict[str, dict[str, Any]]:
    """The facts of each file by its name below the root. A single file has the name ""."""
    if location.is_local:
        top = Path(location, folder)
        if not top.is_dir():
            return {"": _local_facts(top)}
        return {file.relative_to(top).as_posix(): _local_facts(file) for file in files_under(top)}
    if location.path.rpartition("::")[2].startswith(("http://", "https://")):
        return {}
    system, root = location.system()
    root = f"{root}/{folder}".rstrip("/")
    try:
        found = system.find(root, detail=True)
    except PermissionError:
        return {}
    return {name.removeprefix(root).lstrip("/"): facts for name, facts in found.items()}


def _local_facts(path: Path) -> dict[str, Any]:
    facts = os.stat(path)  # noqa: PTH116
    return {"size": facts.st_size, "written": facts.st_mtime_ns, "changed": facts.st_ctime_ns}


def _stamp(facts: dict[str, Any]) -> tuple[Any, ...]:
    """The facts that every machine sees alike, however it asks."""
    return tuple(facts.get(key) for key in ("size", "written", "ETag", "etag"))


def _digest(location: Location, found: dict[str, dict[str, Any]]) -> str:
    files = sorted((name, sorted(map(str, facts.items()))) for name, facts in found.items())
    return hashlib.sha256(
        ascii([os.path.realpath(location) if location.is_local else location.path, files]).encode()
    ).hexdigest()
