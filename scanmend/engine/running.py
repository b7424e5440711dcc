"""This module chooses where tasks run, which is on threads of this machine or on a cluster."""

import contextlib
import ctypes
import platform
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from scanmend.engine.scheduling import ClusterScheduler, Progress, overall
from scanmend.engine.workers import check_workers
from scanmend.errors import InputError, first_line

CONNECT_SECONDS = 10
# These are the numbers of glibc's options for `mallopt`.
M_TRIM_THRESHOLD = -1
M_TOP_PAD = -2
M_MMAP_THRESHOLD = -3


@contextlib.contextmanager
def engine(
    *, workers: int | None = None, scheduler: str | None = None, progress: Progress | None = None
) -> Iterator[None]:
    """Inside this context, Dask computes on `workers` threads, or on the cluster at the address `scheduler`."""
    if scheduler is None:
        keep_freed_memory()
        # Given the name "threads", Dask would import `distributed` to look for a client.
        with dask.config.set(scheduler=dask.threaded.get, num_workers=workers or CPU_COUNT), _counting(progress):
            yield
        return
    from distributed import KilledWorker

    client = connect(scheduler)
    with client, dask.config.set(scheduler=ClusterScheduler(client, progress) if progress else client.get):
        try:
            yield
        except (KilledWorker, CancelledError) as error:
            raise OSError(f"the cluster failed: {first_line(error)}") from error


def connect(scheduler: str) -> Any:
    """Return a client of the cluster at this address, once its workers are known to have the same software."""
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the scheduler {scheduler}: {first_line(error)}") from None
    try:
        check_workers(client)
    except BaseException:
        client.close()
        raise
    return client


def keep_freed_memory() -> None:
    """Stop glibc from returning each window's arrays to the system: faulting them in again takes a quarter of a run."""
    if platform.libc_ver()[0] == "glibc":
        for option, mebibytes in ((M_TRIM_THRESHOLD, 128), (M_TOP_PAD, 64), (M_MMAP_THRESHOLD, 32)):
            ctypes.CDLL(None).mallopt(option, mebibytes << 20)


def _counting(progress: Progress | None) -> contextlib.AbstractContextManager[Any]:
    if progress is None:
        return contextlib.nullcontext()

    def report(_key: Any, _result: Any, _graph: Any, state: dict[str, Any], _worker: Any) -> None:
        done = len(state["finished"])
        progress(*overall(done, done + sum(len(state[part]) for part in ("ready", "waiting", "running"))))

    return Callback(posttask=report)
