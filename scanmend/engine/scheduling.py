"""This module hands graphs to whichever Dask scheduler is active."""

import contextlib
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.task_spec import Task

Progress = Callable[[int, int], None]  # tasks done, and tasks in all, of the current graph
POLL_SECONDS = 0.2
TASKS_AHEAD = 4  # results that are asked of a cluster at a time, for each of its threads
STEPS = 100  # of progress, in one of several graphs
_PLACE: ContextVar[tuple[int, int, bool] | None] = ContextVar("place", default=None)  # see `overall`


class Graph(NamedTuple):
    tasks: Any
    keys: list[Any]


def local_threads() -> int:
    """Return the number of threads that the user allows this process."""
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def compute(graph: Graph) -> list[Any]:
    """Return the results of a graph's keys. After an error, no task on a thread of this process is left running."""
    if not graph.keys:
        return []
    get = get_scheduler(cls=da.Array)
    if get is not dask.threaded.get or dask.config.get("pool", None):
        return list(get(*graph))
    if len(graph.keys) == 1 and sum(isinstance(task, Task) for task in graph.tasks.values()) <= 2:
        return list(dask.local.get_sync(*graph))  # one task waits for the other, so a thread would only cost time
    # On an error Dask returns while other tasks still run, and they would write where the caller has just cleaned up.
    with ThreadPoolExecutor(local_threads()) as pool:
        return list(get(*graph, pool=pool))


def compute_each(builders: Sequence[Callable[[], Graph]]) -> list[Any]:
    """Return the results of several graphs in one list. Each graph is built only when its turn is near."""
    if len(builders) == 1:
        return compute(builders[0]())
    if cluster := _active_cluster():
        return cluster.compute_each(builders)
    results = []
    for number, build in enumerate(builders):
        with _at(number, len(builders), begun=False):
            graph = build()
        with _at(number, len(builders), begun=True):
            results += compute(graph)
    return results


def overall(done: int, total: int) -> tuple[int, int]:
    """Convert the progress of the current graph to that of all the graphs of `compute_each`."""
    if (place := _PLACE.get()) is None:
        return done, total
    number, count, begun = place
    return number * STEPS + begun * done * STEPS // total, count * STEPS


@contextlib.contextmanager
def _at(number: int, count: int, *, begun: bool) -> Iterator[None]:
    token = _PLACE.set((number, count, begun))
    try:
        yield
    finally:
        _PLACE.reset(token)


@dataclass(frozen=True)
class ClusterScheduler:
    """This Dask scheduler computes through a `distributed.Client`."""

    client: Any
    progress: Progress | None = None
    check: Callable[[], None] = lambda: None  # called while it waits, and may raise

    def __call__(self, tasks: Any, keys: Any, **options: Any) -> Any:
        from distributed import futures_of

        packed = self.client.get(tasks, keys, **(options | {"sync": False}))
        futures = futures_of(packed)
        with _released([futures]):
            self._wait(futures)
            return self.client.gather(packed)

    def compute_each(self, builders: Sequence[Callable[[], Graph]]) -> list[Any]:
        """Submit the next graphs while one runs, so that the workers do not wait for the client."""
        results: list[Any] = []
        running: deque[list[Any]] = deque()
        finished = 0
        with _released(running):
            for number, build in enumerate(builders, start=1):
                with _at(finished, len(builders), begun=False):
                    graph = build()
                # What a builder computes, at the usual priority, must not queue behind these tasks.
                running.append(self.client.get(*graph, sync=False, priority=-number) if graph.keys else [])
                ahead = TASKS_AHEAD * sum(self.client.nthreads().values()) if number < len(builders) else -1
                while running and sum(map(len, running)) - len(running[0]) > ahead:
                    with _at(finished, len(builders), begun=True):
                        self._wait(running[0])
                    results += self.client.gather(running[0])
                    finished += 1
                    running.popleft()
        return results

    def _wait(self, futures: list[Any]) -> None:
        """Wait until all futures are done, or one has failed."""
        from distributed import wait

        pending = futures
        while pending:
            self.check()
            with contextlib.suppress(TimeoutError):
                wait(pending[-1:], timeout=POLL_SECONDS)
            statuses = [(future, future.status) for future in pending]
            for future in (future for future, status in statuses if status in ("error", "cancelled")):
                future.result()
            pending = [future for future, status in statuses if status != "finished"]
            if self.progress:
                self.progress(*overall(len(futures) - len(pending), len(futures)))


@contextlib.contextmanager
def _released(groups: Iterable[list[Any]]) -> Iterator[None]:
    """Release the futures at the end. A traceback would otherwise keep them, and their tasks would go on."""
    try:
        yield
    finally:
        for futures in groups:
            for future in futures:
                future.release()


def _active_cluster() -> ClusterScheduler | None:
    get = get_scheduler(cls=da.Array)
    if isinstance(get, ClusterScheduler):
        return get
    distributed = sys.modules.get("distributed")
    client = getattr(get, "__self__", None)
    if not distributed or not isinstance(client, distributed.Client):
        return None
    try:
        distributed.get_worker()
    except ValueError:
        return ClusterScheduler(client)
    return None  # a task that waits for other tasks must leave its worker's pool, which the client's own `get` does
