"""These functions tell whether a file is still being copied into the source folder."""

import contextlib
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import psutil

from scanmend.io.formats.reading import reader_of
from scanmend.io.storage.files import files_under
from scanmend.io.storage.location import Location
from scanmend.restoration.fixity import stamp

WATCH_SECONDS = 2  # a file must have been at rest for this long
STALL_SECONDS = 60  # a copy over a network can pause for this long


def open_for_writing() -> set[str]:
    """Return the real paths of the files that any visible process has open for writing.

    The set is empty except on Linux, because no other system answers this cheaply.
    """
    found: set[str] = set()
    for process in psutil.process_iter() if sys.platform == "linux" else ():
        with contextlib.suppress(psutil.Error, OSError):
            found.update(file.path for file in process.open_files() if file.mode != "r")
    return found


def still_arriving(paths: Iterable[Location], settle: float, writing: set[str]) -> str | None:
    """Return the reason why these files are not ready to be restored, or None if they are.

    If a file was written to a moment ago, this waits briefly to see whether it changes again.
    """
    for path in paths:
        name = Path(path).name
        before = stamp(path)
        real = os.path.realpath(path)
        since_arrival = time.time() - _arrived(path)
        # A copy backdates a file only once it is whole, but a store's first files long before its last.
        age = since_arrival if Path(path).is_dir() else time.time() - _last_written(path)
        if any(each == real or each.startswith(real + os.sep) for each in writing):
            return f"{name} is open for writing"
        if settle and since_arrival < settle:
            return f"{name} arrived less than {settle:g} s ago"
        if age < WATCH_SECONDS:
            time.sleep(WATCH_SECONDS - max(age, 0))
            if stamp(path) != before:
                return f"{name} is still being written"
    return None


def may_have_stalled(paths: Iterable[Location], error: str) -> bool:
    """Return whether a read error may come from a paused copy: the file is new, and empty or like an image."""
    for path in paths:
        with contextlib.suppress(OSError):
            if error.startswith(f"cannot read {path}") and time.time() - _last_written(path) < STALL_SECONDS:
                return not Path(path).stat().st_size or reader_of(path) is not None
    return False


def _last_written(path: Location) -> float:
    """Return a file's modification time, or its arrival time if another machine's clock set a later one."""
    return min(Path(path).stat().st_mtime, _arrived(path)) if os.name == "posix" else Path(path).stat().st_mtime


def _arrived(path: Location) -> float:
    """Return when a file, or any file in a Zarr store, last changed on this machine. A copy cannot backdate that."""
    facts = [each.stat() for each in (Path(path), *files_under(Path(path)))]
    return max(each.st_ctime if os.name == "posix" else max(each.st_mtime, each.st_ctime) for each in facts)
