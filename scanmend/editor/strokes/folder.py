"""The folder of strokes may be deleted or moved while the editor runs, so the editor can make it again."""

import contextlib
import shutil
from pathlib import Path

from scanmend.editor.strokes.file import NAME, StrokesFile
from scanmend.errors import InputError, WorkError
from scanmend.io.storage import files
from scanmend.io.storage.locks import locked
from scanmend.io.storage.temporary import writing_temporary_files

LOCK = "lock"


class FolderBackup:
    """This keeps a temporary copy of the files that the strokes need, such as the detected masks."""

    def __init__(self, folder: Path, copy: Path) -> None:
        self.folder = folder
        self.copy = copy
        self.locks = contextlib.ExitStack()  # those that were taken again
        self.lock_number = self._lock_number()
        with writing_temporary_files():
            shutil.copytree(folder, copy, ignore=shutil.ignore_patterns(LOCK, NAME, ".*", "mask-*", "stains-*"))

    def add(self, name: str) -> None:
        """Copy a file that was written into the folder."""
        with writing_temporary_files():
            copy_whole(self.folder / name, self.copy / name)

    def repair(self, strokes: StrokesFile) -> None:
        """Put the folder, its lock and its files back if they have gone."""
        has_lock = self._lock_number() == self.lock_number
        if has_lock and self.folder.is_dir() and strokes.is_intact():
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        if not has_lock:
            refusal = WorkError(f"another editor has taken over {self.folder}; end that one")
            self.locks.enter_context(locked(self.folder / LOCK, refusal))
            self.lock_number = self._lock_number()
        for path in self.copy.iterdir():
            if not (self.folder / path.name).exists():
                copy_whole(path, self.folder / path.name)
        if not strokes.is_intact():
            strokes.write_again()

    def path(self, name: str) -> Path:
        """Return the place from which a file of the folder can be read, whatever happens to the folder."""
        if not (self.copy / name).exists():
            if not (self.folder / name).exists():
                raise InputError(f"{self.folder / name} is missing, and the strokes need it")
            self.add(name)
        return self.copy / name

    def _lock_number(self) -> int | None:
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / LOCK).stat().st_ino
        return None


def copy_whole(source: Path, target: Path) -> None:
    """Copy a file or a store so that half of it never has the target's name."""
    files.remove(new := target.with_name(f".{target.name}.copy"))
    (shutil.copytree if source.is_dir() else shutil.copyfile)(source, new)
    files.sync(new)
    files.remove(target)
    new.rename(target)
