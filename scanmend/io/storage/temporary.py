"""This module makes temporary folders, and removes those that killed processes left behind."""

import contextlib
import hashlib
import os
import re
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from scanmend.errors import WorkError, first_line


def temporary_folder() -> Path:
    """Make a folder that is named after this machine and process, and delete those of dead processes."""
    namespace = os.stat("/proc/self/ns/pid").st_ino if sys.platform == "linux" and Path("/proc/self/ns").exists() else 0  # noqa: PTH116
    prefix = f"scanmend-{hashlib.sha256(f'{socket.gethostname()} {namespace}'.encode()).hexdigest()[:8]}-"
    with writing_temporary_files():
        for folder in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
            if (match := re.match(r"(\d{1,9})-", folder.name.removeprefix(prefix))) and not psutil.pid_exists(
                int(match[1])
            ):
                shutil.rmtree(folder, ignore_errors=True)
        return Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-"))


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    folder = temporary_folder()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def writing_temporary_files() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        folder = tempfile.tempdir or os.environ.get("TMPDIR", "the temporary folder")
        raise WorkError(
            f"cannot write temporary files in {folder}: {first_line(error)}; TMPDIR sets that folder"
        ) from error
