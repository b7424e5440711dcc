"""Work on the whole scan, which runs beside the painting and can be cancelled."""

import threading
from collections.abc import Callable
from typing import Any

from scanmend.engine.running import engine
from scanmend.engine.sharing import Stopped
from scanmend.errors import InputError, first_line, noting, with_file


class Conflict(Exception):
    """A request that is well formed, but does not fit the editor's present state."""


class Job:
    """Dask's settings belong to the process, so only one may run at a time."""

    def __init__(self, number: int, label: str, work: Callable[[], str], workers: int | None) -> None:
        self.number, self.label, self.status, self.message = number, label, "running", ""
        self.share: float | None = None  # of the present pass over the scan
        self.cancelled = False
        self.thread = threading.Thread(target=self._run, args=(work, workers), name=label)
        self.thread.start()

    def describe(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("number", "label", "status", "message", "share")}

    def _run(self, work: Callable[[], str], workers: int | None) -> None:
        try:
            with noting(aloud=False) as warnings, engine(workers=workers, progress=self._progress):
                message = work()
            message, status = " ".join([message, *(f"Warning: {each}." for each in dict.fromkeys(warnings))]), "done"
        except Stopped:
            message, status = f"{self.label} was cancelled.", "done"
        except Exception as error:
            message, status = f"{self.label} failed: {cause(error)}", "failed"
        self.message, self.status = message, status

    def _progress(self, done: int, total: int) -> None:
        if self.cancelled:
            raise Stopped
        self.share = done / total if done < total else None


def cause(error: Exception) -> str:
    if isinstance(error, InputError | OSError | Conflict):
        return with_file(error)
    return f"{type(error).__name__}: {first_line(error)}"
