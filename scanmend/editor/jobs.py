"""Saving and detection cover the whole scan, so they run in the background and can be cancelled."""

import threading
from collections.abc import Callable
from typing import Any

from scanmend.engine.running import engine
from scanmend.engine.sharing import Stopped
from scanmend.errors import InputError, first_line, noting, with_file


class Conflict(Exception):
    """The request is well formed, but does not fit the editor's present state."""


class BackgroundJob:
    """A job runs one function in a thread. Only one may run at a time, because Dask's settings are process-wide."""

    def __init__(self, number: int, label: str, work: Callable[[], str], workers: int | None) -> None:
        self.number = number
        self.label = label
        self.status = "running"
        self.message = ""
        self.share: float | None = None  # how much of the present pass over the scan is done
        self.cancelled = False
        self.thread = threading.Thread(target=self._run, args=(work, workers), name=label)
        self.thread.start()

    def describe(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("number", "label", "status", "message", "share")}

    def _run(self, work: Callable[[], str], workers: int | None) -> None:
        try:
            with noting(aloud=False) as warnings, engine(workers=workers, progress=self._progress):
                message = work()
            message = " ".join([message, *(f"Warning: {each}." for each in dict.fromkeys(warnings))])
            status = "done"
        except Stopped:
            message = f"{self.label} was cancelled."
            status = "done"
        except Exception as error:
            message = f"{self.label} failed: {cause(error)}"
            status = "failed"
        self.message = message
        self.status = status

    def _progress(self, done: int, total: int) -> None:
        if self.cancelled:
            raise Stopped
        self.share = done / total if done < total else None


def cause(error: Exception) -> str:
    if isinstance(error, InputError | OSError | Conflict):
        return with_file(error)
    return f"{type(error).__name__}: {first_line(error)}"
