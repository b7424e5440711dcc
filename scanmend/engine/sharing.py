"""This module runs the graphs of many threads on one pool or cluster, which can be told to stop."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from scanmend.engine.running import connect, keep_freed_memory
from scanmend.engine.scheduling import ClusterScheduler


class Stopped(BaseException):
    """A computation was told to stop. Like KeyboardInterrupt, this is no failure of the work."""


@contextlib.contextmanager
def shared_engine(workers: int | None, scheduler: str | None, must_stop: Callable[[], bool]) -> Iterator[int]:
    """Make all threads' graphs share one pool or one client. The context gives the number of threads that work."""

    def check() -> None:
        if must_stop():
            raise Stopped

    if scheduler is None:
        keep_freed_memory()
        threads = workers or CPU_COUNT
        with ThreadPoolExecutor(threads) as pool, dask.config.set(scheduler=functools.partial(_local, pool, check)):
            yield threads
    else:
        with connect(scheduler) as client, dask.config.set(scheduler=ClusterScheduler(client, check=check)):
            yield sum(client.nthreads().values())


def _local(pool: ThreadPoolExecutor, check: Callable[[], None], graph: Any, keys: Any, **_: Any) -> Any:
    return dask.threaded.get(graph, keys, pool=pool, callbacks=[(None, None, lambda *_: check(), None, None)])
