"""Keeping a run within a memory limit, by using fewer workers."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import dask

from scanmend.engine.scheduling import local_threads
from scanmend.errors import InputError


class MemoryLimit(NamedTuple):
    """The bytes that a run may use, or None for any number, and the function that tells its user of fewer workers."""

    size: int | None = None
    notify: Callable[[str], None] = lambda message: None

    def workers(self, work: str, base_bytes: int, worker_bytes: int) -> int:
        """Return the number of workers that was asked for, or as many as fit. `work` names it in an error."""
        wanted = local_threads()
        if not self.size:
            return wanted
        fitting = int((self.size - base_bytes) // worker_bytes)
        if fitting < 1:
            needed = mebibytes(base_bytes + worker_bytes)
            raise InputError(f"{work} needs {needed} of memory, more than the limit of {mebibytes(self.size)}")
        if fitting < wanted:
            self.notify(f"using {fitting} worker{'s' * (fitting > 1)} to stay within {mebibytes(self.size)}")
        return min(fitting, wanted)

    def using(self, workers: int) -> contextlib.AbstractContextManager[object]:
        """Inside this context, Dask computes on so many threads."""
        return dask.config.set(num_workers=workers) if self.size else contextlib.nullcontext()


NO_LIMIT = MemoryLimit()


def mebibytes(size: int) -> str:
    """Format a number of bytes. It is rounded up, so that the figure is enough as a limit."""
    return f"{-(-size // 2**20)} MiB"
