"""The updater brings one scan's output up to date, and does as little as that needs."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from scanmend.archive import arrival, changes
from scanmend.archive.advice import with_job_keys
from scanmend.archive.decay import LeftOutputs, check_not_decayed
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.output_folder import OutputFolder
from scanmend.archive.pairing import PlannedScan
from scanmend.archive.report import pictures
from scanmend.archive.review import Review, corrected, is_corrected, review_state
from scanmend.archive.review_files import Reviews, with_protection
from scanmend.engine.sharing import Stopped
from scanmend.errors import InputChanged, InputError, first_line, noting, with_file
from scanmend.graphs.declare.description import matches
from scanmend.io.scan import open_scan
from scanmend.io.storage import files
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.record import Record, record_path, write_record
from scanmend.restoration.restore import Output, restore_file


@dataclass(frozen=True)
class Updater:
    destination: OutputFolder
    reviews: Reviews
    left: LeftOutputs
    dry_run: bool
    redo: bool  # whether to restore again what another version of scanmend made

    def outcome_by_stamps(self, scan: PlannedScan) -> Outcome | None:
        """Return the scan's outcome if file sizes and times alone show that there is nothing to do, else None."""
        try:
            if scan.why_no_mask and not self._may_be_corrected(scan):
                return Outcome(scan.name, Status.NO_MASK, scan.why_no_mask)
            if (record := self.destination.record_of(scan.output)) is None:
                return None
            review = self._review(scan, record["inputs"]["master"], record)
            if scan.why_no_mask and not review.mask:
                return None
            scan = corrected(scan, review)
            if changes.other_settings(scan, record, self.redo) or _noted(record, scan, review) != record:
                return None
            if not changes.has_same_stamps(scan, record):
                return None
            for output, facts in self._outputs(scan, record):
                if files.stamp(output, movable=True) != facts["stamp"]:
                    return None
            drawn = pictures.exist(self.destination.root, record)
        except (InputError, OSError):
            return None
        return Outcome(scan.name, Status.UNCHANGED, "", scan.output, record) if drawn else None

    def process(self, scan: PlannedScan, writing: set[str]) -> Outcome:
        """Restore a scan if it needs it. Any error becomes this scan's outcome, so that the run goes on."""
        try:
            with spools_removed(), noting(aloud=False, reword=lambda message: self._as_published(scan, message)):
                return self._process(scan, writing)
        except Stopped:
            return Outcome(scan.name, Status.TO_DO, "the run was stopped")
        except InputChanged as reason:
            return Outcome(scan.name, Status.WAITING, str(reason))
        except InputError as error:
            cause = self._as_published(scan, str(error))
            if arrival.may_have_stalled(scan.request.inputs().values(), cause):
                return Outcome(scan.name, Status.WAITING, f"it is new, and may not be whole yet: {cause}")
            return Outcome(scan.name, Status.FAILED, cause)
        except OSError as error:
            return Outcome(scan.name, Status.FAILED, self._as_published(scan, with_file(error)))
        except Exception as error:
            return Outcome(scan.name, Status.FAILED, f"{type(error).__name__}: {first_line(error)}")

    def _process(self, scan: PlannedScan, writing: set[str]) -> Outcome:
        target = self.destination.root / scan.output
        if reason := arrival.still_arriving(scan.request.inputs().values(), scan.settings.settle, writing):
            return Outcome(scan.name, Status.WAITING, reason)
        record = self.destination.record_of(scan.output)
        record = record and with_protection(record, target, scan.request.protect)
        self.destination.check_place(target.parent)
        for path in {target, *(path for path, _ in self._outputs(scan, record))}:
            check_output(Location.of(path), scan.request.inputs().values(), overwrite=True)
            self.destination.check_ours(path, record)
        earlier = [(target, record)] if record else self.left.earlier(scan)
        if not earlier and self.dry_run and not scan.why_no_mask:
            return Outcome(scan.name, Status.TO_DO, "it is new")
        master = changes.checked_facts(scan, "master")
        find_review = functools.partial(self._review, scan, master, record)
        review = find_review()
        check_not_decayed(earlier, {"master": master})
        if scan.why_no_mask and not review.mask:
            return Outcome(scan.name, Status.NO_MASK, scan.why_no_mask)
        scan = corrected(scan, review)
        with _corrections_unchanged(review, find_review):
            others = {role: changes.checked_facts(scan, role) for role in scan.request.inputs() if role != "master"}
        inputs = {"master": master} | others
        check_not_decayed(earlier, others)
        if record:
            changes.check_same_master(target, record["inputs"]["master"], master)
        reason = "it is new" if record is None else self._what_changed(scan, record, inputs)
        if reason and self.dry_run:
            return Outcome(scan.name, Status.TO_DO, reason)
        if reason or record is None:
            return self._restore(scan, inputs, record, review, find_review)
        if not self.dry_run:
            record = self._refresh(scan, record, inputs, review)
        return Outcome(scan.name, Status.UNCHANGED, "", scan.output, record)

    def _review(self, scan: PlannedScan, master: dict[str, Any], record: Record | None) -> Review:
        return self.reviews.find(scan.output, scan.request.master, master["sha256"], scan.request.page, record)

    def _may_be_corrected(self, scan: PlannedScan) -> bool:
        """Return whether a scan that the job gives no mask may have one from the editor."""
        with contextlib.suppress(InputError):
            if (record := self.destination.record_of(scan.output)) and is_corrected(record):
                return True
        return self.reviews.may_correct(scan.request.master)

    def _what_changed(self, scan: PlannedScan, record: Record, inputs: dict[str, Any]) -> str | None:
        missing = [f"{path.name} is missing" for path, _ in self._outputs(scan, record) if not path.exists()]
        reasons = (changes.other_settings(scan, record, self.redo), changes.other_contents(record, inputs), *missing)
        return next(filter(None, reasons), None)

    def _refresh(self, scan: PlannedScan, record: Record, inputs: dict[str, Any], review: Review) -> Record:
        """Write the present times, paths and review into an unchanged scan's record, which spares the next run work."""
        target = self.destination.root / scan.output
        outputs = {
            role: facts | {"stamp": files.stamp(target.with_name(facts["path"]), movable=True)}
            for role, facts in record["outputs"].items()
        }
        inputs = {role: inputs[role] for role in record["inputs"]}
        fresh = _noted(record | {"inputs": inputs, "outputs": outputs}, scan, review)
        if fresh != self.destination.record_of(scan.output):
            _rewrite(fresh, target)
        if not pictures.exist(self.destination.root, record):
            with self.destination.working(scan.output) as path:
                master = open_scan(scan.request.master, page=record["damage"].get("page"))
                self._draw(record, master, path.parent, target)
        return fresh

    def _restore(
        self,
        scan: PlannedScan,
        inputs: dict[str, Any],
        earlier: Record | None,
        review: Review,
        find_review: Callable[[], Review],
    ) -> Outcome:
        pipeline = scan.settings.pipeline
        started = time.monotonic()
        event = {"replaces": earlier and earlier["event"]["identifier"], "job": _job_note(scan)}
        with self.destination.working(scan.output) as path:
            output = Output(location=Location.of(path), overwrite=True, record=True, event=event)
            with _corrections_unchanged(review, find_review):
                made = restore_file(
                    scan.request, pipeline.pipeline, output, facts=inputs, description=pipeline.description
                )
            assert made.record is not None
            if (record := _noted(made.record, scan, find_review())) != made.record:
                _rewrite(record, path)
            self._draw(record, made.summary.scan, path.parent, path)
            kept = self.destination.publish(scan.output)
        summary = made.summary
        is_plain = not (summary.stained_pixels or summary.reads_damage)
        note = f"{summary.totals.damaged_pixels:,} pixels" if is_plain else summary.in_words()
        note += f", {time.monotonic() - started:.1f} s"
        note += f"; the restoration of the earlier master is kept in {kept}" if kept else ""
        if earlier and is_corrected(earlier) and not is_corrected(record):
            note += "; the earlier corrections do not apply"
        if "approved" not in review_state(record) and (
            review.approvals or (earlier and "approved" in review_state(earlier))
        ):
            note += "; this result is not approved"
        return Outcome(scan.name, Status.RESTORED, note, scan.output, record)

    def _draw(self, record: Record, master: xr.DataArray, work: Path, output: Path) -> None:
        pictures.draw(work / ".pictures", record, master, output)
        pictures.put(work / ".pictures", self.destination.root, record)

    def _outputs(self, scan: PlannedScan, record: Record | None) -> list[tuple[Path, dict[str, str]]]:
        folder = (self.destination.root / scan.output).parent
        return [(folder / facts["path"], facts) for facts in (record["outputs"].values() if record else ())]

    def _as_published(self, scan: PlannedScan, message: str) -> str:
        """Reword a message, with the job's keys for flags and the output's folder for the work folder."""
        work = self.destination.work_folder(scan.output)
        place = (self.destination.root / scan.output).parent
        painted = bool(scan.request.mask_color) and not scan.request.given_mask
        return with_job_keys(message.replace(str(work), str(place)), painted=painted)


@contextlib.contextmanager
def _corrections_unchanged(review: Review, find_review: Callable[[], Review]) -> Iterator[None]:
    """Make the scan wait if the editor saves other corrections, which is then taken for the cause of any error too."""
    try:
        yield
    finally:
        if find_review().files() != review.files():
            raise InputChanged("it was corrected in the editor while it was being restored")


def _job_note(scan: PlannedScan) -> dict[str, Any]:
    return {"pipeline": scan.settings.pipeline.given} | ({"overridden": scan.overridden} if scan.overridden else {})


def _noted(record: Record, scan: PlannedScan, review: Review) -> Record:
    """Return a record with what the job and the review say now. One of an older release is left alone if it can be."""
    event = {key: value for key, value in record["event"].items() if key != "review"}
    pipeline = scan.settings.pipeline
    # The editor cannot read the job, so it must be told of tuned defaults unless it can look the pipeline up by name.
    is_tuned = not isinstance(pipeline.given, str) and not matches(record["pipeline"], pipeline.description)
    if "job" in event or scan.overridden or is_tuned:
        event["job"] = _job_note(scan) | ({"description": pipeline.description} if is_tuned else {})
    if note := review.note(record):
        event["review"] = note
    return record | {"event": event}


def _rewrite(record: Record, output: Path) -> None:
    with staged(record_path(output)) as file:
        write_record(record, file)
