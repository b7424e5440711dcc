"""Telling whether a file is still being copied in."""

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
    """The real paths of the files that a process which we may look at is writing. Only Linux tells cheaply."""
    found: set[str] = set()
    for process in psutil.process_iter() if sys.platform == "linux" else ():
        with contextlib.suppress(psutil.Error, OSError):
            found.update(file.path for file in process.open_files() if file.mode != "r")
    return found


def still_arriving(paths: Iterable[Location], settle: float, writing: set[str]) -> str | None:
    """Why the files should wait, if they should. It watches one that was written to a moment ago."""
    for path in paths:
        name, before, real, here = Path(path).name, stamp(path), os.path.realpath(path), time.time() - _arrived(path)
        # A copy backdates a file only once it is whole, but a store's first files long before its last.
        age = here if Path(path).is_dir() else time.time() - _last_written(path)
        if any(each == real or each.startswith(real + os.sep) for each in writing):
            return f"{name} is open for writing"
        if settle and here < settle:
            return f"{name} arrived less than {settle:g} s ago"
        if age < WATCH_SECONDS:
            time.sleep(WATCH_SECONDS - max(age, 0))
            if stamp(path) != before:
                return f"{name} is still being written"
    return None


def may_have_stalled(paths: Iterable[Location], error: str) -> bool:
    """Whether the error is that of a fresh file which begins as a picture does, but cannot be read to its end."""
    for path in paths:
        with contextlib.suppress(OSError):
            if error.startswith(f"cannot read {path}") and time.time() - _last_written(path) < STALL_SECONDS:
                return not Path(path).stat().st_size or reader_of(path) is not None
    return False


def _last_written(path: Location) -> float:
    """A time in the future, from another machine's clock, gives way to the time that the file arrived."""
    return min(Path(path).stat().st_mtime, _arrived(path)) if os.name == "posix" else Path(path).stat().st_mtime


def _arrived(path: Location) -> float:
    """When the file, or the last file of a store, was last changed here. A copy cannot backdate this."""
    facts = [each.stat() for each in (Path(path), *files_under(Path(path)))]
    return max(each.st_ctime if os.name == "posix" else max(each.st_mtime, each.st_ctime) for each in facts)
