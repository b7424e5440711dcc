"""The session holds what all browser tabs share, and describes it as the one state from which the page is drawn."""

import contextlib
import gc
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from scanmend.editor.cache import share_one_heap
from scanmend.editor.document import Document, EditState
from scanmend.editor.jobs import BackgroundJob, Conflict, cause
from scanmend.editor.workspace import Standing, Workspace
from scanmend.engine.running import keep_freed_memory
from scanmend.errors import InputError, noting
from scanmend.graphs.declare.named import NAMED

DETECTION = "Detection"
RETRY_SECONDS = 2  # at least, before a scan that could not be opened is tried again
UNDONE_LISTED = 20


class Circumstances(NamedTuple):
    """These are the things on which it depends whether the message of a job still holds."""

    scan: str
    standing: Standing
    strokes: str


class Session:
    def __init__(self, workspace: Workspace, *, detect: bool = False, workers: int | None = None) -> None:
        self.workspace = workspace
        self.detect_at_start = detect
        self.workers = workers
        self.lock = threading.RLock()
        self.stack = contextlib.ExitStack()
        self.fault = ""  # why no scan is open
        self.retry_time = 0.0
        self.warnings = list[str]()  # from opening the scan
        self.standing = Standing()
        self.open_document: Document | None = None
        self.job: BackgroundJob | None = None

    def __enter__(self) -> Self:
        share_one_heap()
        keep_freed_memory()
        self.go_to(self.workspace.first())
        document = self.open_document
        if self.detect_at_start and document and not (document.history.has_detected or document.initial.mask_was_saved):
            self.detect(document, document.detections.first_sensitivity)
        return self

    def __exit__(self, *_: object) -> None:
        if self.job:
            self.cancel()
            self.job.thread.join()
        self.stack.close()

    def document(self, name: str) -> Document:
        """Return the open document by its identifier or its key, or raise Conflict if another one is open."""
        if (document := self.open_document) is None or name not in (document.identifier, document.key):
            raise Conflict("another scan or a newer result has been opened meanwhile")
        return document

    def go_to(self, number: int) -> None:
        """Open the scan with this number. In an archive, a failure is only noted, so that the user can move on."""
        with self.lock:
            self._check_idle()
            self.workspace.number = number
            self.fault = ""
            if self.open_document:
                self.open_document = None
                self.stack.close()
                gc.collect()  # a document and its caches refer to each other, and hold the last scan's pixels
            began = time.monotonic()
            try:
                with noting() as self.warnings:
                    self.open_document = self.stack.enter_context(self.workspace.open(number))
            except (InputError, OSError) as error:
                if not self.workspace.is_archive:
                    raise
                self.fault = cause(error)
                self.retry_time = began + max(RETRY_SECONDS, 10 * (time.monotonic() - began))

    def detect(self, document: Document, sensitivity: float) -> None:
        def work() -> str:
            document.detect(sensitivity)
            count = len(document.marks(document.state))
            return f"The mask has {count:,} mark{'' if count == 1 else 's'}."

        with self.lock:
            self._check_ready(document)
            self._start(DETECTION, document, work)

    def save(self, document: Document, *, approve: bool, choice: str = "") -> None:
        """Start saving the document as it is now. Strokes that are painted meanwhile are not included."""
        if approve and not self.workspace.is_archive:
            raise InputError("only the scans of an archive can be approved")
        state = document.state

        def work() -> str:
            document.repair_folder()
            return self.workspace.save(document, state, approve=approve)

        with self.lock:
            self._check_ready(document)
            if choice:
                self.workspace.choose(choice)
            self._start("Saving", document, work)

    def cancel(self) -> None:
        if self.job:
            self.job.cancelled = True

    def describe(self) -> dict[str, Any]:
        """Return all that is true now. A scan that is outdated, or that could not be opened, is opened again first."""
        with self.lock:
            job = self.job and self.job.describe()  # first, so that a finished job comes with its result
            running = job["label"] if job and job["status"] == "running" else ""
            scan = self._describe_scan(running)
            is_due = self.standing.outdated if scan else time.monotonic() >= self.retry_time
            if is_due and not running:
                self.go_to(self.workspace.number)
                scan = self._describe_scan(running)
            document = self.open_document
            detected = document.detections.warnings if document and "detect" in document.state.step.choices else []
            opening = [each for each in self.warnings if each not in self.workspace.lapsed_warnings]
            return {
                "archive": self.workspace.overview(),
                "job": job and job | {"current": bool(running) or self._message_holds()},
                "fault": self.fault,
                "problems": self.standing.problems,
                "choices": dict(self.standing.choices),
                "warnings": list(dict.fromkeys([*opening, *self.standing.warnings, *detected])),
                "scan": scan,
            }

    def _describe_scan(self, running: str) -> dict[str, Any] | None:
        """Judge the open scan's standing anew, and describe the scan."""
        if (document := self.open_document) is None:
            self.standing = Standing()
            return None
        with document.lock:
            state = document.state
            history = document.history
            progress = {
                "revision": history.revision,
                "canUndo": len(history.done) > 1,
                "canRedo": bool(history.undone),
                "last": state.step.action.fields.get("id"),
                "undone": [step.action.fields.get("id") for step in history.undone[-UNDONE_LISTED:]],
            }
        is_saving = running not in ("", DETECTION)
        self.standing = Standing(warnings=self.standing.warnings) if is_saving else self._judged(document, state)
        detection = state.step.choices.get("detect", {})
        return progress | {
            "id": document.identifier,
            "key": document.key,
            "name": document.initial.name,
            "width": document.whole.right,
            "height": document.whole.bottom,
            "samples": f"{document.scan.dtype.name} {document.tiles.display.model}",
            "whiteNote": document.tiles.display.white_note,
            "topLevel": document.tiles.pyramid.top,
            "pipelines": {name: NAMED[name][0] if name in NAMED else "" for name in document.initial.pipelines},
            "pipeline": state.pipeline,
            "seed": state.seed,
            "detected": bool(detection) or document.initial.mask_was_detected,
            "hasLevels": "levels" in detection,
            "sensitivity": detection.get("sensitivity", document.detections.first_sensitivity),
            "saved": self.standing.saved,
            "approved": self.standing.approved,
        }

    def _judged(self, document: Document, state: EditState) -> Standing:
        try:
            return self.workspace.standing(document, state)
        except Exception as error:  # painting must go on, and a job must end
            return Standing(problems=(cause(error),))

    def _message_holds(self) -> bool:
        """Tell whether the message of the job that ended last is still true."""
        if self.job is None or (document := self.open_document) is None:
            return False
        then: Circumstances = self.job.ended_in
        if (then.scan, then.standing) != (document.identifier, self.standing):
            return False
        if self.job.error and issubclass(self.job.error, OSError):  # no stroke mends a disk
            return True
        has_saved = self.job.label != DETECTION and not self.job.error
        return then.strokes == document.state.step.digest and (self.standing.saved or not has_saved)

    def _start(self, label: str, document: Document, work: Callable[[], str]) -> None:
        def circumstances() -> Circumstances:
            with self.lock:
                state = document.state
                return Circumstances(document.identifier, self._judged(document, state), state.step.digest)

        self.job = BackgroundJob(self.job.number + 1 if self.job else 1, label, work, circumstances, self.workers)

    def _check_ready(self, document: Document) -> None:
        self._check_idle()
        self.document(document.identifier)

    def _check_idle(self) -> None:
        if self.job and self.job.status == "running":
            raise Conflict(f"{self.job.label.lower()} is still going on; wait for it or cancel it")
