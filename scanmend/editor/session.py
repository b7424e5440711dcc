"""The editor's state, which all of its tabs share: the open scan, and the work that runs on it."""

import contextlib
import gc
import threading
from collections.abc import Callable
from typing import Any, Self

from scanmend.editor.cache import share_one_heap
from scanmend.editor.document import Document
from scanmend.editor.jobs import Conflict, Job, cause
from scanmend.editor.subject import Subject
from scanmend.engine.running import keep_freed_memory
from scanmend.errors import InputError, noting
from scanmend.graphs.declare.named import NAMED
from scanmend.stages import VisibleDust


class Session:
    def __init__(self, subject: Subject, *, detect: bool = False, workers: int | None = None) -> None:
        self.subject, self.detect_at_start, self.workers = subject, detect, workers
        self.lock, self.stack = threading.RLock(), contextlib.ExitStack()
        self.number, self.count, self.fault, self.warnings = 0, 0, "", list[str]()
        self.open_document: Document | None = None
        self.job: Job | None = None

    def __enter__(self) -> Self:
        share_one_heap()
        keep_freed_memory()
        approved = [flag for _, flag in self.subject.scans()]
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
        """A tab names the scan that it shows, so that it never paints on one that another tab has gone to."""
        if (document := self.open_document) is None or document.identifier != identifier:
            raise Conflict("another scan has been opened meanwhile")
        return document

    def go_to(self, number: int) -> None:
        """A scan of an archive that cannot be opened must not keep the user from the others."""
        with self.lock:
            self._check_idle()
            with self.open_document.lock if self.open_document else contextlib.nullcontext():
                self.number, self.open_document, self.fault = number, None, ""
                self.stack.close()
            if self.count > 1:
                gc.collect()  # a document and its caches refer to each other, and hold the last scan's pixels
            try:
                with noting() as self.warnings:
                    self.open_document = self.stack.enter_context(self.subject.open(number))
            except (InputError, OSError) as error:
                if not self.subject.is_archive:
                    raise
                self.fault = cause(error)

    def act(self, document: Document, entries: list[Any]) -> None:
        with document.lock:
            for entry in entries:
                self.document(document.identifier).act(entry)

    def detect(self, document: Document, sensitivity: float) -> None:
        def work() -> str:
            document.detect(sensitivity)
            count = len(document.marks(document.moment))
            return f"The mask has {count:,} mark{'' if count == 1 else 's'}."

        self._start("Detection", document, work)

    def save(self, document: Document, *, approve: bool) -> None:
        """The moment of the click is saved, whatever is painted meanwhile."""
        if approve and not self.subject.is_archive:
            raise InputError("only the scans of an archive can be approved")
        number, moment = self.number, document.moment
        self._start("Saving", document, lambda: self.subject.save(number, document, moment, approve=approve))

    def cancel(self) -> None:
        if self.job:
            self.job.cancelled = True

    def describe(self) -> dict[str, Any]:
        with self.lock:
            job = self.job and self.job.describe()  # first, so that a finished job comes with its result
            place = {"number": self.number, "count": self.count} if self.subject.is_archive else None
            scan = self.open_document and self._describe(self.open_document)
            return {"archive": place, "job": job, "fault": self.fault, "warnings": self.warnings, "scan": scan}

    def _describe(self, document: Document) -> dict[str, Any]:
        with document.lock:
            moment, history, (digest, approved) = document.moment, document.history, self.subject.saved(self.number)
            detection = moment.step.choices.get("detect")
            return {
                "id": document.identifier,
                "name": document.start.name,
                "width": document.whole.right,
                "height": document.whole.bottom,
                "samples": f"{document.scan.dtype.name} {document.tiles.display.model}",
                "topLevel": document.tiles.pyramid.top,
                "revision": history.revision,
                "canUndo": len(history.done) > 1,
                "canRedo": bool(history.undone),
                "pipelines": {name: NAMED[name][0] if name in NAMED else "" for name in document.start.pipelines},
                "pipeline": moment.pipeline,
                "seed": moment.seed,
                "detected": bool(detection) or document.start.mask_was_detected,
                "sensitivity": detection["sensitivity"] if detection else self._first_sensitivity(document),
                "saved": digest == moment.step.digest,
                "approved": approved and digest == moment.step.digest,
            }

    def _first_sensitivity(self, document: Document) -> float:
        given = document.start.detection.detect
        return VisibleDust.sensitivity if given is None or given.sensitivity is None else given.sensitivity

    def _start(self, label: str, document: Document, work: Callable[[], str]) -> None:
        with self.lock:
            self._check_idle()
            self.document(document.identifier)
            self.job = Job(self.job.number + 1 if self.job else 1, label, work, self.workers)

    def _check_idle(self) -> None:
        if self.job and self.job.status == "running":
            raise Conflict(f"{self.job.label.lower()} is still going on; wait for it or cancel it")
