"""A snapshot notes an input's files when it is opened, so that every reader can prove that they have not changed.

Zarr leaves out a chunk that is all the fill value. Without this proof, a store that is gone would read as blank.
"""

import hashlib
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from scanmend.errors import ReadError
from scanmend.io.storage.files import facts_under
from scanmend.io.storage.location import Location

METADATA = ("zarr.json", ".zarray")


class Snapshot:
    """This notes the sizes and times of one file, or of the files of one array in a store."""

    def __init__(self, location: Location, folder: str = "") -> None:
        self.location = location
        (self.system, root) = location.system()
        self.root = f"{root}/{folder}".rstrip("/")
        found = listing(location, folder)
        # Every graph carries a snapshot to the workers, so it holds only a hash of each name and of each stamp.
        hashes = np.array([(_hash(name), _hash(_stamp(facts))) for name, facts in found.items()], np.uint64)
        self.names, self.stamps = hashes[hashes[:, 0].argsort()].T.copy() if found else np.empty((2, 0), np.uint64)
        self.described = [name for name in METADATA if name in found]
        self.token = _digest(location, found) if found else uuid.uuid4().hex
        self.metadata = None if found else self._metadata()  # a web server lists nothing

    def verify(self, names: Iterable[str] = ("",)) -> None:
        """Raise ReadError if these files have changed. Call it after reading them, or after finding them absent."""
        if not len(self.names):
            same = self._metadata() == self.metadata
        else:
            same = all(self._is_unchanged(name) for name in {*names, *self.described})
        if not same:
            raise ReadError(
                f"cannot read {self.location}: it has changed or gone since it was opened, or a worker does not see it"
            )

    def _is_unchanged(self, name: str) -> bool:
        stamp = self._present_stamp(name)
        key = np.uint64(_hash(name))
        listed = self.stamps[self.names.searchsorted(key) : self.names.searchsorted(key, "right")].tolist()
        return not listed if stamp is None else _hash(stamp) in listed

    def _present_stamp(self, name: str) -> tuple[Any, ...] | None:
        path = f"{self.root}/{name}".rstrip("/")
        try:
            if self.location.is_local:
                return _stamp(_local_facts(os.stat(path)))  # noqa: PTH116
            self.system.invalidate_cache(path)
            return _stamp(self.system.info(path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _metadata(self) -> list[bytes]:
        paths = (f"{self.root}/{name}" for name in METADATA)
        return [self.system.cat_file(path) for path in paths if self.system.exists(path)]


def fingerprint(location: Location) -> str:
    """Return a digest that changes when a file, or any file of a store, is written to. No pixel is read."""
    found = listing(location)
    return _digest(location, found) if found else uuid.uuid4().hex


def listing(location: Location, folder: str = "") -> dict[str, dict[str, Any]]:
    """Return each file's size and times by its name relative to the root. A single file has the empty name."""
    if location.is_local:
        top = Path(location, folder)
        if not top.is_dir():
            return {"": _local_facts(top.stat())}
        return {name: _local_facts(facts) for name, facts in facts_under(top)}
    if location.path.rpartition("::")[2].startswith(("http://", "https://")):
        return {}
    system, root = location.system()
    root = f"{root}/{folder}".rstrip("/")
    try:
        found = system.find(root, detail=True)
    except PermissionError:
        return {}
    return {name.removeprefix(root).lstrip("/"): facts for name, facts in found.items()}


def _local_facts(facts: os.stat_result) -> dict[str, Any]:
    return {"size": facts.st_size, "written": facts.st_mtime_ns, "changed": facts.st_ctime_ns}


def _stamp(facts: dict[str, Any]) -> tuple[Any, ...]:
    """Return those of a file's properties that every machine sees alike, whether it lists the file or asks for it."""
    return tuple(map(facts.get, ("size", "written", "ETag", "etag")))


def _hash(value: str | tuple[Any, ...]) -> int:
    return int.from_bytes(hashlib.blake2b(ascii(value).encode(), digest_size=8).digest())


def _digest(location: Location, found: dict[str, dict[str, Any]]) -> str:
    files = sorted((name, sorted(map(str, facts.items()))) for name, facts in found.items())
    return hashlib.sha256(
        ascii([os.path.realpath(location) if location.is_local else location.path, files]).encode()
    ).hexdigest()
