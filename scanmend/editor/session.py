"""The session holds what all browser tabs share: the open scan, and the job that is running on it."""

import contextlib
import gc
import threading
from collections.abc import Callable
from typing import Any, Self

from scanmend.editor.cache import share_one_heap
from scanmend.editor.document import Document
from scanmend.editor.jobs import BackgroundJob, Conflict, cause
from scanmend.editor.workspace import Workspace
from scanmend.engine.running import keep_freed_memory
from scanmend.errors import InputError, noting
from scanmend.graphs.declare.named import NAMED
from scanmend.stages import VisibleDust


class Session:
    def __init__(self, workspace: Workspace, *, detect: bool = False, workers: int | None = None) -> None:
        self.workspace = workspace
        self.detect_at_start = detect
        self.workers = workers
        self.lock = threading.RLock()
        self.stack = contextlib.ExitStack()
        self.number = 0
        self.count = 0
        self.fault = ""
        self.warnings = list[str]()
        self.open_document: Document | None = None
        self.job: BackgroundJob | None = None

    def __enter__(self) -> Self:
        share_one_heap()
        keep_freed_memory()
        approved = [flag for _, flag in self.workspace.scans()]
        self.count = len(approved)
        self.go_to(0 if all(approved) else approved.index(False))
        if self.detect_at_start and self.open_document and not self.open_document.history.has_detected:
            self.detect(self.open_document, self._first_sensitivity(self.open_document))
        return self

    def __exit__(self, *_: object) -> None:
        if self.job:
            self.cancel()
            self.job.thread.join()
        self.stack.close()

    def document(self, identifier: str) -> Document:
        """Return the open document, or raise Conflict if another tab has opened a different scan meanwhile."""
        if (document := self.open_document) is None or document.identifier != identifier:
            raise Conflict("another scan has been opened meanwhile")
        return document

    def go_to(self, number: int) -> None:
        """Open the scan with this number. In an archive, a failure is only noted, so that the user can move on."""
        with self.lock:
            self._check_idle()
            with self.open_document.lock if self.open_document else contextlib.nullcontext():
                self.number = number
                self.open_document = None
                self.fault = ""
                self.stack.close()
            if self.count > 1:
                gc.collect()  # a document and its caches refer to each other, and hold the last scan's pixels
            try:
                with noting() as self.warnings:
                    self.open_document = self.stack.enter_context(self.workspace.open(number))
            except (InputError, OSError) as error:
                if not self.workspace.is_archive:
                    raise
                self.fault = cause(error)

    def act(self, document: Document, entries: list[Any]) -> None:
        with document.lock:
            for entry in entries:
                self.document(document.identifier).act(entry)

    def detect(self, document: Document, sensitivity: float) -> None:
        def work() -> str:
            document.detect(sensitivity)
            count = len(document.marks(document.state))
            return f"The mask has {count:,} mark{'' if count == 1 else 's'}."

        self._start("Detection", document, work)

    def save(self, document: Document, *, approve: bool) -> None:
        """Start saving the document as it is now. Strokes that are painted meanwhile are not included."""
        if approve and not self.workspace.is_archive:
            raise InputError("only the scans of an archive can be approved")
        number = self.number
        state = document.state
        self._start("Saving", document, lambda: self.workspace.save(number, document, state, approve=approve))

    def cancel(self) -> None:
        if self.job:
            self.job.cancelled = True

    def describe(self) -> dict[str, Any]:
        with self.lock:
            job = self.job and self.job.describe()  # first, so that a finished job comes with its result
            place = {"number": self.number, "count": self.count} if self.workspace.is_archive else None
            scan = self.open_document and self._describe(self.open_document)
            return {"archive": place, "job": job, "fault": self.fault, "warnings": self.warnings, "scan": scan}

    def _describe(self, document: Document) -> dict[str, Any]:
        with document.lock:
            state = document.state
            history = document.history
            (digest, approved) = self.workspace.saved(self.number)
            detection = state.step.choices.get("detect")
            return {
                "id": document.identifier,
                "name": document.initial.name,
                "width": document.whole.right,
                "height": document.whole.bottom,
                "samples": f"{document.scan.dtype.name} {document.tiles.display.model}",
                "topLevel": document.tiles.pyramid.top,
                "revision": history.revision,
                "canUndo": len(history.done) > 1,
                "canRedo": bool(history.undone),
                "pipelines": {name: NAMED[name][0] if name in NAMED else "" for name in document.initial.pipelines},
                "pipeline": state.pipeline,
                "seed": state.seed,
                "detected": bool(detection) or document.initial.mask_was_detected,
                "sensitivity": detection["sensitivity"] if detection else self._first_sensitivity(document),
                "saved": digest == state.step.digest,
                "approved": approved and digest == state.step.digest,
            }

    def _first_sensitivity(self, document: Document) -> float:
        given = document.initial.detection.detect
        return VisibleDust.sensitivity if given is None or given.sensitivity is None else given.sensitivity

    def _start(self, label: str, document: Document, work: Callable[[], str]) -> None:
        with self.lock:
            self._check_idle()
            self.document(document.identifier)
            self.job = BackgroundJob(self.job.number + 1 if self.job else 1, label, work, self.workers)

    def _check_idle(self) -> None:
        if self.job and self.job.status == "running":
            raise Conflict(f"{self.job.label.lower()} is still going on; wait for it or cancel it")
