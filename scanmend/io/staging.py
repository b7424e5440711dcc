"""Putting an output in place whole or not at all, and never over an input."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from scanmend.errors import InputError
from scanmend.io.places import is_url, locate

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def check_output(path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]], *, overwrite: bool) -> None:
    """Refuse an output that would touch an input, or replace something that it should not."""
    if is_url(path):
        return _check_url(os.fspath(path), [os.fspath(given) for given in inputs], overwrite)
    output = Path(path)
    for given in inputs:
        if within(output, Path(given)) or within(Path(given), output):
            relation = "is" if within(output, Path(given)) and within(Path(given), output) else "overlaps"
            raise InputError(f"the output {output} {relation} the input {given}, and inputs are never written to")
    if os.path.lexists(output):
        if not overwrite:
            raise InputError(f"the output {output} exists; replace it with --overwrite (overwrite=True in Python)")
        if output.is_dir() and not any((output / marker).exists() for marker in ZARR_MARKERS):
            raise InputError(f"the output {output} is a folder that is not a Zarr store, so it is not replaced")
    folder = next(parent for parent in output.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {output}: {folder} is not a writable folder")


def _check_url(url: str, inputs: list[str], overwrite: bool) -> None:
    system, inner = locate(url)
    for given in inputs:
        other = locate(given)[1] + "/"
        if other.startswith(inner + "/") or (inner + "/").startswith(other):
            raise InputError(f"the output {url} overlaps the input {given}, and inputs are never written to")
    if any(system.exists(f"{inner}/{marker}") for marker in ZARR_MARKERS):
        if not overwrite:
            raise InputError(f"the output {url} exists; replace it with --overwrite (overwrite=True in Python)")
    elif system.exists(inner) and not system.exists(beside(Path(inner), "partial").as_posix()):  # unless half published
        raise InputError(f"the output {url} is not a Zarr store, so it is not replaced")


def within(path: Path, other: Path) -> bool:
    """Whether `path` is `other` or lies inside it, through any kind of link."""
    resolved = path.resolve()
    return other.exists() and any(each.exists() and each.samefile(other) for each in (resolved, *resolved.parents))


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A hidden place beside `path` to write a file or folder, which becomes `path` if nothing goes wrong."""
    draft = beside(path, f"{uuid.uuid4().hex[:8]}.partial").absolute()
    with parents_of(path):
        try:
            yield draft
            publish(draft, path)
        finally:
            remove(draft)


@contextlib.contextmanager
def parents_of(path: Path) -> Iterator[None]:
    """Make the folders that `path` needs, and take them away again if that was in vain."""
    missing = [parent for parent in path.parents if not parent.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            for parent in missing:
                parent.rmdir()
        raise


def beside(path: Path, ending: str) -> Path:
    """A hidden sibling's name, kept under the file system's limit."""
    return path.with_name(f".{os.fsdecode(os.fsencode(path.name)[:200])}.{ending}")


def publish(draft: Path, path: Path) -> None:
    if draft.is_file():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    if os.path.lexists(path) and (draft.is_dir() or path.is_dir()):  # only a file can replace a file in one step
        old = path.rename(beside(path, f"{uuid.uuid4().hex[:8]}.replaced"))
        try:
            draft.rename(path)
        except BaseException:
            old.rename(path)
            raise
        remove(old)
    else:
        draft.replace(path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
