"""One engine for many graphs at once, each computed from a thread of its own, that can be told to stop."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from scanmend.graphs.run.engine import connect, keep_freed_memory

POLL_SECONDS = 0.2


class Stopped(BaseException):
    """Raised from a computation that was told to stop. Like KeyboardInterrupt, it is no failure of the work."""


@contextlib.contextmanager
def shared_engine(workers: int | None, scheduler: str | None, must_stop: Callable[[], bool]) -> Iterator[int]:
    """Inside this context all threads' graphs share one pool or one client. Gives the number of threads that work."""
    if scheduler is None:
        keep_freed_memory()
        threads = workers or CPU_COUNT
        with ThreadPoolExecutor(threads) as pool, dask.config.set(scheduler=functools.partial(_local, pool, must_stop)):
            yield threads
    else:
        with connect(scheduler) as client, dask.config.set(scheduler=functools.partial(_remote, client, must_stop)):
            yield sum(client.nthreads().values())


def _local(pool: ThreadPoolExecutor, must_stop: Callable[[], bool], graph: Any, keys: Any, **_: Any) -> Any:
    def before_task(*_: Any) -> None:
        if must_stop():
            raise Stopped

    return dask.threaded.get(graph, keys, pool=pool, callbacks=[(None, None, before_task, None, None)])


def _remote(client: Any, must_stop: Callable[[], bool], graph: Any, keys: Any, **options: Any) -> Any:
    from distributed import futures_of, wait

    packed = client.get(graph, keys, **(options | {"sync": False}))
    futures = futures_of(packed)
    try:
        for future in futures:
            while not future.done():
                if must_stop():
                    raise Stopped
                with contextlib.suppress(TimeoutError):
                    wait([future], timeout=POLL_SECONDS)
            if future.status != "finished":
                future.result()
        return client.gather(packed)
    finally:
        for future in futures:
            future.release()
