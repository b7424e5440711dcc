"""This module writes the chunks of an unfinished Zarr store, and knows which of them are done.

For each finished chunk, the folder `done` holds a receipt: a small file with the CRC-32 of the chunk's bytes. A chunk
counts as done only if the two agree, so neither a half-written file nor one lost in a power cut is trusted.
"""

import zlib
from dataclasses import dataclass
from typing import Any

from scanmend.engine import software
from scanmend.errors import WorkError
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.rect import Rect


@dataclass(frozen=True)
class PartialStore:
    """This is the part of a work folder that is sent to the tasks that write chunks."""

    system: Any
    folder: str
    run: bytes  # what the folder's file `run` holds for as long as this run owns it
    signature: str
    salt: int  # seeds the checksums, so a late task of a run with another key leaves no valid receipt

    @property
    def root(self) -> str:
        return f"{self.folder}/store"

    def verify(self) -> None:
        """Prove that this process sees the very folder that the client made, and that no other run has taken it."""
        software.check_signature(self.signature)
        if read_if_there(self.system, f"{self.folder}/run") != self.run:
            raise WorkError(
                f"the work folder {self.folder} is gone or taken by another run, or a worker does not see it"
            )

    def write(self, level: ChunkFiles, rect: Rect, data: bytes) -> int:
        self.verify()
        level.store(rect, data)
        self.system.pipe_file(self._receipt(level, rect), b"%08x" % zlib.crc32(data, self.salt))
        return len(data)

    def receipts(self) -> set[str]:
        self.system.invalidate_cache()
        return set(self.system.find(f"{self.folder}/done"))

    def name(self, level: ChunkFiles, rect: Rect) -> str:
        """Return the name of a chunk's file, relative to the store's root."""
        return level.file(rect).removeprefix(self.root + "/")

    def claimed(self, level: ChunkFiles, chunks: list[Rect], receipts: set[str]) -> list[Rect]:
        """Return the chunks that have a receipt, without checking it."""
        return [rect for rect in chunks if self._receipt(level, rect) in receipts]

    def sound_size(self, level: ChunkFiles, rect: Rect) -> int | None:
        """Return the size of a chunk's file if it agrees with its receipt, and otherwise None."""
        self.verify()
        data, receipt = (read_if_there(self.system, path) for path in (level.file(rect), self._receipt(level, rect)))
        return len(data) if data is not None and receipt == b"%08x" % zlib.crc32(data, self.salt) else None

    def _receipt(self, level: ChunkFiles, rect: Rect) -> str:
        return f"{self.folder}/done/{self.name(level, rect).replace('/', '.')}"


def read_if_there(system: Any, path: str) -> bytes | None:
    try:
        return bytes(system.cat_file(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def check_complete(system: Any, root: str, sizes: dict[str, int]) -> None:
    """Raise WorkError unless a store has every file in `sizes`, at the size that is given there."""
    system.invalidate_cache()
    found = {name.removeprefix(root + "/"): facts["size"] for name, facts in system.find(root, detail=True).items()}
    if lost := [name for name, size in sizes.items() if found.get(name) != size]:
        raise WorkError(
            f"{len(lost):,} of the {len(sizes):,} files of {root} are missing or cut short, such as {lost[0]}"
        )
