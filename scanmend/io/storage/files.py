"""These functions flush local files and folders to the disk, and replace one by another safely."""

import contextlib
import errno
import hashlib
import os
import shutil
import stat
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ACCESS_LIST = "system.posix_acl_access"


def files_under(folder: Path) -> list[Path]:
    return [folder / name for name in names_under(folder)]


def names_under(folder: Path) -> Iterator[str]:
    """Yield the relative names of all files below a folder, following links. An unreadable folder is an error."""
    pending = [""] if folder.is_dir() else []
    while pending:
        with os.scandir(f"{folder}/{(inner := pending.pop())}") as entries:
            for entry in entries:
                if entry.is_dir():
                    pending.append(f"{inner}{entry.name}/")
                else:
                    yield inner + entry.name


def facts_under(folder: Path) -> Iterator[tuple[str, os.stat_result]]:
    """Yield the name and `stat` of each file below a folder. It avoids `Path`, which is slow for many chunks."""
    return ((name, os.stat(f"{folder}/{name}")) for name in names_under(folder))  # noqa: PTH116


def stamp(path: Path, *, movable: bool = False) -> str:
    """Return a cheap digest of sizes and times, which changes when a file or store is written to.

    A `movable` stamp stays the same when the file is renamed.
    """

    def of_file(facts: os.stat_result) -> str:
        return f"{facts.st_size} {facts.st_mtime_ns}" + ("" if movable else f" {facts.st_ctime_ns}")

    if not stat.S_ISDIR((facts := path.stat()).st_mode):
        return of_file(facts)
    return hashlib.sha256(ascii(sorted((name, of_file(each)) for name, each in facts_under(path))).encode()).hexdigest()


def sync(path: Path) -> None:
    """Flush a file, or a folder with all that is in it, to the disk."""
    if not path.is_dir():
        return _sync(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    found = files_under(path)
    with ThreadPoolExecutor(8) as pool:  # a disk serves several requests in the time of one
        runs = [found[start : start + 32] for start in range(0, len(found), 32)]
        list((pool.map if len(runs) > 2 else map)(lambda run: list(map(sync, run)), runs))
    folders = {folder for parent in {file.parent for file in found} for folder in (parent, *parent.parents)}
    for folder in sorted(folder for folder in folders if folder.is_relative_to(path)):
        sync_names(folder)


def sync_names(folder: Path) -> None:
    """Flush a folder's list of names to the disk, except on Windows and for a folder that may not be read."""
    if os.name != "nt":
        with contextlib.suppress(PermissionError):
            _sync(folder, os.O_RDONLY)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as some network file systems answer
            raise
    finally:
        os.close(descriptor)


def replace(new: Path, path: Path, aside: Path) -> None:
    """Move a synced file or store to `path`, with the permissions of what is there.

    Only a file can replace a file in one step. Otherwise the old one goes to `aside` first, which the caller removes.
    A call that was cut off can be repeated.
    """
    if path.exists() and path.is_dir() == new.is_dir():
        _copy_permissions(path, new)
    if os.path.lexists(path) and (new.is_dir() or path.is_dir()):
        remove(aside)
        _make_writable(path)  # a folder cannot move to another parent otherwise
        path.rename(aside)
        try:
            new.rename(path)
        except BaseException:
            with contextlib.suppress(OSError):
                aside.rename(path)
            raise
    else:
        if os.name == "nt":
            _make_writable(path)
        new.replace(path)
    sync_names(path.parent)


def _copy_permissions(old: Path, new: Path) -> None:
    model = next((file for file in old.iterdir() if file.is_file()), None) if old.is_dir() else None
    for path in [*(new.rglob("*") if old.is_dir() else ()), new]:
        if (source := old if path == new or path.is_dir() else model) is None:
            continue
        facts = source.stat()
        mode = stat.S_IMODE(facts.st_mode) | (0o700 if path.is_dir() else 0)
        if hasattr(os, "chown") and (facts.st_uid, facts.st_gid) != (path.stat().st_uid, path.stat().st_gid):
            try:
                os.chown(path, facts.st_uid if os.geteuid() == 0 else -1, facts.st_gid)
            except OSError:  # the rights of the old group must not pass to another
                mode &= ~0o070 if facts.st_gid != path.stat().st_gid else mode
        with _where_supported():
            path.chmod(mode)
        if hasattr(os, "getxattr"):
            with _where_supported():
                if ACCESS_LIST in os.listxattr(source):
                    os.setxattr(path, ACCESS_LIST, os.getxattr(source, ACCESS_LIST))
                elif ACCESS_LIST in os.listxattr(path):
                    os.removexattr(path, ACCESS_LIST)


def hide_like(folder: Path, old: Path) -> None:
    """Keep those who may not read `old` out of the folder in which its replacement is made."""
    if old.exists():
        mode = old.stat().st_mode
        own = stat.S_IMODE(folder.stat().st_mode)
        with _where_supported():
            folder.chmod(own & ~(0 if mode & stat.S_IRGRP else 0o070) & ~(0 if mode & stat.S_IROTH else 0o007))


@contextlib.contextmanager
def _where_supported() -> Iterator[None]:
    """Ignore the errors of file systems that have no permissions to set, such as FAT and some shares."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.EINVAL, errno.ENOSYS):
            raise


@contextlib.contextmanager
def parents_of(path: Path) -> Iterator[None]:
    """Create the missing parent folders of `path`, and remove them again if the block raises."""
    missing = [parent for parent in path.parents if not parent.exists()]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for parent in missing:
            sync_names(parent.parent)
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            for parent in missing:
                parent.rmdir()
        raise


def _make_writable(path: Path) -> None:
    if path.exists() and not path.is_symlink() and (path.is_dir() or os.name == "nt") and not os.access(path, os.W_OK):
        path.chmod(stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
        if path.exists():  # it was write-protected, or else this names the cause
            for inner in (path, *path.rglob("*")):
                _make_writable(inner)
            shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
