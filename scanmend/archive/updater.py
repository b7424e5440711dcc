"""The updater brings one scan's output up to date, and does as little as that needs."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from scanmend.archive import arrival, changes
from scanmend.archive.advice import with_job_keys
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.output_folder import OutputFolder
from scanmend.archive.pairing import PlannedScan
from scanmend.archive.report import pictures
from scanmend.archive.review import corrected, read_review, still_applies
from scanmend.engine.sharing import Stopped
from scanmend.errors import InputChanged, InputError, first_line, noting, with_file
from scanmend.io.scan import open_scan
from scanmend.io.storage import files
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.fixity import sha256, stamp
from scanmend.restoration.record import Record, record_path, write_record
from scanmend.restoration.restore import Output, restore_file


@dataclass(frozen=True)
class Updater:
    destination: OutputFolder
    dry_run: bool
    redo: bool  # whether to restore again what another version of scanmend made

    def unchanged_by_stamps(self, scan: PlannedScan) -> Outcome | None:
        """Return the outcome "unchanged" if file sizes and times alone show that there is nothing to do, else None."""
        try:
            record = self.destination.record_of(scan.output)
            scan, review = self._reviewed(scan, record)
            if record is None or changes.other_settings(scan, record, self.redo):
                return None
            if record["event"].get("review") != review:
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
        paths = scan.request.inputs()
        target = self.destination.root / scan.output
        if reason := arrival.still_arriving(paths.values(), scan.settings.settle, writing):
            return Outcome(scan.name, Status.WAITING, reason)
        record = self.destination.record_of(scan.output)
        scan, review = self._reviewed(scan, record)
        paths = scan.request.inputs()
        self.destination.check_place(target.parent)
        for path in {target, *(path for path, _ in self._outputs(scan, record))}:
            check_output(Location.of(path), paths.values(), overwrite=True)
            self.destination.check_ours(path, record)
        if record is None and self.dry_run:
            return Outcome(scan.name, Status.TO_DO, "it is new")
        inputs = {role: changes.checked_facts(scan, role) for role in paths}
        if record:
            changes.check_not_decayed(target, record, inputs)
            changes.check_same_master(target, record["inputs"]["master"], inputs["master"])
        reason = "it is new" if record is None else self._what_changed(scan, record, inputs)
        if reason and self.dry_run:
            return Outcome(scan.name, Status.TO_DO, reason)
        if reason or record is None:
            return self._restore(scan, inputs, record, review if review and review["corrected"] else None)
        if not self.dry_run:
            self._refresh(scan, record, {role: inputs[role] for role in record["inputs"]}, review)
        return Outcome(scan.name, Status.UNCHANGED, "", scan.output, record)

    def _reviewed(self, scan: PlannedScan, record: Record | None) -> tuple[PlannedScan, dict[str, Any] | None]:
        """Return the scan with any corrections from the editor applied, and the note of the review for its record."""
        if (review := read_review(self.destination.root, scan.output)) is None:
            return scan, None
        master = scan.request.master
        known = record["inputs"]["master"] if record else {}
        content = known["sha256"] if known.get("stamp") == stamp(master) else sha256(master)
        if not still_applies(review, content, record):
            return scan, None
        return corrected(scan, review, self.destination.root), review.note()

    def _what_changed(self, scan: PlannedScan, record: Record, inputs: dict[str, Any]) -> str | None:
        missing = [f"{path.name} is missing" for path, _ in self._outputs(scan, record) if not path.exists()]
        reasons = (changes.other_settings(scan, record, self.redo), changes.other_contents(record, inputs), *missing)
        return next(filter(None, reasons), None)

    def _refresh(
        self, scan: PlannedScan, record: Record, inputs: dict[str, Any], review: dict[str, Any] | None
    ) -> None:
        """Write the present times and paths into an unchanged scan's record, so that the next run need not hash it."""
        target = self.destination.root / scan.output
        outputs = {
            role: facts | {"stamp": files.stamp(target.with_name(facts["path"]), movable=True)}
            for role, facts in record["outputs"].items()
        }
        event = {key: value for key, value in record["event"].items() if key != "review"}
        event |= {"review": review} if review else {}
        if (inputs, outputs, event) != (record["inputs"], record["outputs"], record["event"]):
            with staged(record_path(target)) as file:
                write_record(record | {"inputs": inputs, "outputs": outputs, "event": event}, file)
        if not pictures.exist(self.destination.root, record):
            with self.destination.working(scan.output) as path:
                self._draw(
                    record, open_scan(scan.request.master, page=record["damage"].get("page")), path.parent, target
                )

    def _restore(
        self, scan: PlannedScan, inputs: dict[str, Any], earlier: Record | None, review: dict[str, Any] | None
    ) -> Outcome:
        pipeline = scan.settings.pipeline
        started = time.monotonic()
        event = {"replaces": earlier and earlier["event"]["identifier"]} | ({"review": review} if review else {})
        event["job"] = {"pipeline": pipeline.given}
        with self.destination.working(scan.output) as path:
            output = Output(location=Location.of(path), overwrite=True, record=True, event=event)
            made = restore_file(scan.request, pipeline.pipeline, output, facts=inputs, description=pipeline.description)
            assert made.record is not None
            self._draw(made.record, made.summary.scan, path.parent, path)
            kept = self.destination.publish(scan.output)
        note = f"{made.summary.totals.damaged_pixels:,} pixels, {time.monotonic() - started:.1f} s"
        note += f"; the restoration of the earlier master is kept in {kept}" if kept else ""
        return Outcome(scan.name, Status.RESTORED, note, scan.output, made.record)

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
