"""Paths and URLs, treated alike through fsspec."""

import hashlib
import os
from pathlib import Path
from typing import Any

import fsspec

from scanmend.errors import InputError


def is_url(path: str | os.PathLike[str]) -> bool:
    return "://" in os.fspath(path)


def locate(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """The file system, and the absolute path in it. A local name is taken as it stands, never as a pattern."""
    if not is_url(path):
        return fsspec.filesystem("file", auto_mkdir=True), Path(path).absolute().as_posix()
    try:
        system, inner = fsspec.core.url_to_fs(os.fspath(path))
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot open {path}: {error}. For s3:// install scanmend with its [s3] extra") from None
    system.invalidate_cache()
    return system, inner.rstrip("/")


def suffix_of(path: str | os.PathLike[str]) -> str:
    return Path(os.fspath(path).rstrip("/")).suffix.lower()


def files_under(folder: Path) -> list[Path]:
    return [Path(inner, name) for inner, _, names in os.walk(folder, followlinks=True) for name in names]


def fingerprint(path: str | os.PathLike[str]) -> str:
    """Changes when a file, or any file of a store, is written to. No pixel is read."""
    if is_url(path):
        system, inner = locate(path)
        files: list[Any] = sorted(
            (name, sorted(map(str, facts.items()))) for name, facts in system.find(inner, detail=True).items()
        )
    else:
        names = files_under(Path(path)) or [Path(path)]
        files = sorted(
            (str(name.resolve()), s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name in names for s in [name.stat()]
        )
    return hashlib.sha256(ascii(files).encode()).hexdigest()
