"""An unfinished Zarr output, and the record of which of its chunks are done.

Beside OUT.zarr the folder .OUT.zarr.partial holds `resume.json`, the growing `store`, and in `done` one small file
for each finished chunk with the CRC-32 of its bytes. A chunk counts as done only if they still agree, so neither a
half-written file nor one lost in a power cut is trusted.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import filelock

from scanmend.errors import InputError
from scanmend.io import staging
from scanmend.io.chunks import ChunkFiles
from scanmend.io.places import is_url, locate
from scanmend.rect import Rect

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Draft:
    system: Any
    folder: str

    @property
    def store(self) -> str:
        return f"{self.folder}/store"

    def write(self, level: ChunkFiles, rect: Rect, data: bytes) -> None:
        level.store(rect, data)
        self.system.pipe_file(self._receipt(level, rect), b"%08x" % zlib.crc32(data))

    def receipts(self) -> set[str]:
        self.system.invalidate_cache()
        return set(self.system.find(f"{self.folder}/done"))

    def claimed(self, level: ChunkFiles, receipts: set[str]) -> list[Rect]:
        return [rect for rect in level.rects() if self._receipt(level, rect) in receipts]

    def is_sound(self, level: ChunkFiles, rect: Rect) -> bool:
        data = level.stored(rect)
        return data is not None and self.system.cat_file(self._receipt(level, rect)) == b"%08x" % zlib.crc32(data)

    def _receipt(self, level: ChunkFiles, rect: Rect) -> str:
        return f"{self.folder}/done/{level.file(rect).removeprefix(self.store + '/').replace('/', '.')}"


@contextlib.contextmanager
def drafting(output: str, key: str | None, *, publish: bool = True) -> Iterator[Draft]:
    """A draft that becomes `output` at the end. With a `key` it outlives a failure, for a run with the same key."""
    system, target = locate(output)
    draft = Draft(system, str(PurePosixPath(target).with_name(staging.beside(Path(target), "partial").name)))
    state = json.dumps({"version": FORMAT_VERSION, "key": key}).encode()
    with _locked(output, draft):
        try:
            if key is None or _state(draft) != state:
                _remove(draft, "resume.json", "done", "store")
                system.pipe_file(f"{draft.folder}/resume.json", state)
            yield draft
            if publish and is_url(output):
                _copy_over(draft, target)
            elif publish:
                staging.publish(Path(draft.store), Path(target))
        except BaseException as error:
            if key is None or isinstance(error, InputError):
                with contextlib.suppress(OSError):
                    _remove(draft, "")
            raise
        _remove(draft, "resume.json", "")


@contextlib.contextmanager
def _locked(output: str, draft: Draft) -> Iterator[None]:
    """The system drops the lock of a run that dies. Object stores have no locks."""
    if is_url(output):
        yield
        return
    with staging.parents_of(Path(output)):
        Path(draft.folder).mkdir(exist_ok=True)
        try:
            lock = filelock.FileLock(Path(draft.folder, "lock")).acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"another run is writing {output}") from None
        with lock:
            yield


def _state(draft: Draft) -> bytes | None:
    try:
        return bytes(draft.system.cat_file(f"{draft.folder}/resume.json"))
    except FileNotFoundError:
        return None


def _remove(draft: Draft, *parts: str) -> None:
    for part in parts:
        path = f"{draft.folder}/{part}".rstrip("/")
        if "file" in draft.system.protocol:
            staging.remove(Path(path))
        else:
            draft.system.invalidate_cache()
            for name in draft.system.find(path):
                draft.system.rm_file(name)


def _copy_over(draft: Draft, target: str) -> None:
    """Object stores cannot rename. The root's metadata goes first and comes back last; the copying is the server's."""
    system = draft.system
    system.invalidate_cache()
    for name in sorted(system.find(target), key=lambda name: (name.count("/"), name)):
        system.rm_file(name)
    for name in sorted(system.find(draft.store), key=lambda name: (name.endswith("zarr.json"), -name.count("/"))):
        system.cp_file(name, target + os.fspath(name).removeprefix(draft.store))
