"""These file locks are released by the system when their process dies."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

from scanmend.errors import warn


@contextlib.contextmanager
def locked(path: Path, refusal: Exception, *, wait: float = 0) -> Iterator[None]:
    """Hold the lock at `path`, or raise `refusal` if somebody else still holds it after `wait` seconds."""
    lock = filelock.FileLock(path, thread_local=False)  # the editor may release it in another thread
    try:
        lock.acquire(timeout=wait)
    except filelock.Timeout:
        raise refusal from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
            raise
        warn(f"{path.parent} is on a file system without locks, so a second run there would not be refused")
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            lock.release()
