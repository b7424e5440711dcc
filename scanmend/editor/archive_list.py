"""This module lists the scans of an archive for the editor, each as the disk has it now."""

import contextlib
import functools
import json
import threading
from pathlib import Path
from typing import Any, NamedTuple

from scanmend.archive import review_files
from scanmend.archive.job_pipeline import JobPipeline
from scanmend.archive.output_folder import outputs_in
from scanmend.archive.pairing import protection_beside
from scanmend.archive.report.order import natural
from scanmend.archive.review import Review, next_record, of_job, result_digest
from scanmend.archive.tree import Folder, list_folder
from scanmend.editor.strokes.file import NAME, StrokesFile
from scanmend.editor.strokes.history import History
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.rect import Rect
from scanmend.restoration import attention
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.record import Record, read_record, record_path


class ArchivedScan(NamedTuple):
    """This is one output with its record and its review."""

    output: str
    record: Record
    review: Review
    protect: dict[str, Any] | None  # the facts of its present protection mask
    approved: bool  # whether the result that it will have after the next run is
    watched: tuple[Path, ...]  # the files on which all this depends


class Row(NamedTuple):
    """This is the little that the list keeps of a scan."""

    approved: bool = False
    strokes: str = ""  # "unsaved", "unapproved" or ""
    attention: tuple[str, ...] = ()
    share: float = 0
    obstacle: str = ""  # why it cannot be reviewed
    master: str = ""
    ended: str = ""
    watched: tuple[Path, ...] = ()


class ScanList:
    """A scan keeps its number in `outputs` for as long as the editor runs, and those that a run adds get the next."""

    def __init__(self, root: Path, own: JobPipeline | None) -> None:
        self.root = root
        self.own = own
        self.reviews = review_files.Reviews(root)
        self.lock = threading.Lock()
        self.known: dict[str, tuple[list[str], Row]] = {}  # with the stamps of its watched files
        self.outputs = list[str]()
        self.outputs = [row["name"] for row in self.rows()]

    def rows(self) -> list[dict[str, Any]]:
        """Look at the disk again, and describe each scan for the page. Those that need a look come first."""
        with self.lock:
            present = {output: self._row(output) for output in outputs_in(self.root)}
            self.outputs += sorted(present.keys() - set(self.outputs), key=natural)
        latest = {row.master: output for output, row in sorted(present.items(), key=lambda item: item[1].ended)}
        described = []
        for number, output in enumerate(self.outputs):
            if row := present.get(output):
                is_older = row.master and present[latest[row.master]].ended > row.ended
                obstacle = row.obstacle or (f"older than {latest[row.master]}" if is_older else "")
                facts = {name: getattr(row, name) for name in ("approved", "strokes", "attention", "share")}
                described.append({"name": output, "number": number, "obstacle": obstacle, **facts})
        return sorted(described, key=lambda row: (not row["attention"], natural(row["name"])))

    def read(self, output: str) -> ArchivedScan:
        record = read_record(record_path(self.root / output))
        facts = record["inputs"]["master"]
        master = Path(facts["path"])
        protect = _protection(record)
        record = review_files.with_protection(
            record, self.root / output, Location.of(protect["path"]) if protect else None
        )
        review = self.reviews.find(output, Location.of(master), facts["sha256"], of_job(record, "page"), record)
        approved = bool(review.approvals) and self.result(record, review, protect) in review.approvals
        watched = [record_path(self.root / output), master.parent, *([Path(protect["path"])] if protect else [])]
        watched += [review.folder / review_files.NAME, review.folder.parent / review_files.NAME]
        return ArchivedScan(output, record, review, protect, approved, tuple(watched))

    def result(self, record: Record, review: Review, protect: dict[str, Any] | None) -> str:
        """Return the digest of the result that a scan will have after the next run."""
        return result_digest(next_record(record, review, protect, self.own))

    def last_worked_on(self) -> str | None:
        """Return the scan whose strokes or review were written last."""
        times = {}
        for output, (_, row) in self.known.items():
            for path in (path for path in row.watched if path.name in (NAME, review_files.NAME)):
                with contextlib.suppress(OSError):
                    times[path.stat().st_mtime_ns] = output
        return times[max(times)] if times else None

    def _row(self, output: str) -> Row:
        known, row = self.known.get(output, ([], Row()))
        if not known or (present := stamps(row.watched)) != known:
            try:
                new = _summary(self.read(output))
            except (ValueError, LookupError, TypeError, OSError):  # opening the scan gives the cause
                return Row(obstacle="cannot be read")
            # Only stamps from before the reading vouch for it, and those are not to be had the first time.
            self.known[output] = (present if known and new.watched == row.watched else ["unknown"]), new
        return self.known[output][1]


def stamps(paths: tuple[Path, ...]) -> list[str]:
    """Return a text for each file or folder that changes when it does. What is inside a folder does not count."""
    found = []
    for path in paths:
        try:
            facts = path.stat()
            found.append(f"{facts.st_ino} {facts.st_size} {facts.st_mtime_ns} {facts.st_ctime_ns}")
        except OSError:
            found.append("")
    return found


@functools.lru_cache(256)
def facts_of(path: str, _stamp: str) -> dict[str, Any]:
    """Hash a file once for each of its stamps."""
    return input_facts(Location.of(path))


def _summary(scan: ArchivedScan) -> Row:
    record = scan.record
    review = scan.review
    master = record["inputs"]["master"]["path"]
    is_unsaved = (review.folder / NAME).exists() and _strokes_digest(review.folder) != review.strokes
    return Row(
        approved=scan.approved,
        strokes="unsaved" if is_unsaved else "unapproved" if review.mask and not scan.approved else "",
        attention=tuple(attention.reasons(record)),
        share=attention.filled_share(record),
        obstacle="master missing" if not Path(master).exists() else "a stack" if "frames" in record["damage"] else "",
        master=master,
        ended=record["event"]["ended"],
        watched=(*scan.watched, review.folder / NAME),
    )


def _strokes_digest(folder: Path) -> str | None:
    """Return the digest of the actions that are in effect in a folder of strokes, or None if they cannot be read."""
    with contextlib.suppress(ValueError, LookupError, TypeError), (folder / NAME).open("rb") as file:
        header = json.loads(file.readline())
        history = History(Rect.of((header["height"], header["width"])))
        for action, line in StrokesFile(folder, history.whole, header["sample_sha256"]).read():
            history.apply(action, line)
        return history.last.digest
    return None


def _protection(record: Record) -> dict[str, Any] | None:
    """Find the protection mask of the next run, which is the one beside the master or else the recorded one."""
    master = Path(record["inputs"]["master"]["path"])
    beside = protection_beside(master, _listed(master.parent, *stamps((master.parent,))))
    path = Path(beside or record["inputs"].get("protect", {}).get("path", master))
    return facts_of(str(path), files.stamp(path)) if path != master and path.exists() else None


@functools.lru_cache(64)
def _listed(folder: Path, _stamp: str) -> Folder:
    return list_folder(folder)
