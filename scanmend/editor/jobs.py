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
    """A job runs one function in a thread. Only one may run at a time, because Dask's settings are process-wide.

    Its message holds only for the circumstances in which it ended, so it notes what `circumstances` then returns.
    """

    def __init__(
        self, number: int, label: str, work: Callable[[], str], circumstances: Callable[[], Any], workers: int | None
    ) -> None:
        self.number = number
        self.label = label
        self.status = "running"
        self.message = ""
        self.share: float | None = None  # how much of the present pass over the scan is done
        self.reported = False  # whether a page has been told of its end
        self.cancelled = False
        self.error: type[BaseException] | None = None  # the kind of what ended it early
        self.ended_in: Any = None
        self.thread = threading.Thread(target=self._run, args=(work, circumstances, workers), name=label)
        self.thread.start()

    def describe(self) -> dict[str, Any]:
        facts = {name: getattr(self, name) for name in ("number", "label", "status", "message", "share", "reported")}
        self.reported = facts["status"] != "running"
        return facts

    def _run(self, work: Callable[[], str], circumstances: Callable[[], Any], workers: int | None) -> None:
        status = "done"
        try:
            with noting(aloud=False) as warnings, engine(workers=workers, progress=self._progress):
                message = work()
            self.message = " ".join([message, *(f"Warning: {each}." for each in dict.fromkeys(warnings))])
        except Stopped:
            self.error = Stopped
            self.message = f"{self.label} was cancelled."
        except Exception as error:
            self.error = type(error)
            self.message = f"{self.label} failed: {cause(error)}"
            status = "failed"
        self.ended_in = circumstances()
        self.status = status

    def _progress(self, done: int, total: int) -> None:
        if self.cancelled:
            raise Stopped
        self.share = done / total if done < total else None


def cause(error: Exception) -> str:
    if isinstance(error, InputError | OSError | Conflict):
        return with_file(error)
    return f"{type(error).__name__}: {first_line(error)}"
