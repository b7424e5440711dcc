"""The editor reviews an archive here. It writes only to `.scanmend/review`, and the next run does the restoring."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from scanmend.archive.advice import with_job_keys
from scanmend.archive.changes import written
from scanmend.archive.job_pipeline import JobPipeline, job_note
from scanmend.archive.review import (
    Review,
    has_corrected_stains,
    is_corrected,
    of_job,
    pipeline_of_job,
    replaced_by_corrections,
)
from scanmend.archive.review_files import FIRST_RECORD, write_review
from scanmend.editor.archive_list import ArchivedScan, ScanList, facts_of, stamps
from scanmend.editor.document import Document, EditState, InitialState, locked_folder, opened
from scanmend.editor.strokes.file import NAME
from scanmend.editor.strokes.folder import copy_whole
from scanmend.editor.strokes.masks import MaskCaches
from scanmend.editor.workspace import Standing, Workspace
from scanmend.engine.software import agents
from scanmend.errors import InputError, warn
from scanmend.graphs.declare.description import build, describe, matches
from scanmend.graphs.declare.named import NAMED, get_pipeline
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.restoration import attention
from scanmend.restoration.fixity import sha256
from scanmend.restoration.opening import open_files
from scanmend.restoration.record import Record, now, read_record, record_path, write_record
from scanmend.restoration.request import REFERENCE_PAGES, Detection, Request

JOB_PIPELINE = "as in the job"  # the menu's name for a recorded pipeline that is none of the named ones
RUN_AGAIN = "run the archive again first"


class ArchiveReview(Workspace):
    is_archive = True

    def __init__(
        self, destination: Location, pipeline: str | None = None, detector: tuple[Location, str] | None = None
    ) -> None:
        self.root = Path(destination)
        self.own = JobPipeline.from_python(get_pipeline(pipeline)) if pipeline else None
        self.detector = detector  # the file and the variable of the user's own
        if not (self.root / ".scanmend").is_dir():
            raise InputError(f"{destination} is not the destination of an archive; to edit a scan, give -o OUT")
        self.list = ScanList(self.root, self.own)
        if not self.list.outputs:
            raise InputError(f"there is no restored scan in {destination} yet")
        self.shown: ArchivedScan | None = None  # the open scan, as it was when it was opened
        self.latest: tuple[list[str], ArchivedScan] | None = None  # and as it is, with the stamps of its files
        self.is_redone = False
        self.drafts = list[Location]()  # the corrections that were written since it was opened

    def first(self) -> int:
        """Go on from the scan that was worked on last, to one that is not approved and that can be opened."""
        rows = self.list.rows()
        last = self.list.last_worked_on()
        start = next((index for index, row in enumerate(rows) if row["name"] == last), 0)
        for row in sorted(rows[start:] + rows[:start], key=lambda row: row["approved"]):
            with contextlib.suppress(InputError, OSError):
                if not row["obstacle"] and not _input_problem("master", self.list.read(row["name"]).record):
                    return int(row["number"])
        return 0

    def count(self) -> int:
        return len(self.list.outputs)

    def overview(self) -> dict[str, Any]:
        return {"number": self.number, "count": self.count()}

    def scans(self) -> list[dict[str, Any]]:
        return self.list.rows()

    @contextlib.contextmanager
    def open(self, number: int) -> Iterator[Document]:
        output = self.list.outputs[number]
        scan = self.list.read(output)
        if "frames" in scan.record["damage"]:
            raise InputError(f"{output} is a stack, which cannot be reviewed; edit one page with --page N and -o OUT")
        folder = scan.review.folder
        source = Path(scan.record["inputs"]["master"]["path"]).parents[: len(PurePosixPath(output).parts)][-1]
        if Location.of(folder).lies_in(Location.of(source)):
            raise InputError(f"{folder} leads into the source through a link, and the source is never written to")
        if problem := _input_problem("master", scan.record):
            raise InputError(problem)
        with contextlib.ExitStack() as stack:
            stack.callback(_remove_if_empty, folder.parent)
            stack.enter_context(locked_folder(folder))
            stack.callback(_tidy, folder)
            keeps_stains = _has_stain_corrections(scan) and _has_first(folder)
            first = self._first_record(scan)
            if not keeps_stains:
                _copy_first(folder, "stains", self._present_mask(scan, "stains", scan.review.stains))
            document = stack.enter_context(opened(self._initial_state(scan, first), folder))
            earlier = self.shown
            self.is_redone = (
                earlier is not None and earlier.output == output and _identifier(earlier) != _identifier(scan)
            )
            self.shown = scan
            self.latest = None
            self.drafts = []
            yield document

    def standing(self, document: Document, state: EditState) -> Standing:
        scan = self._present()
        if self._is_outdated(scan):
            return Standing(outdated=True)
        problems = tuple(self._problems(scan, state, thorough=False))
        saved = not problems and _is_saved(scan, state)
        return Standing(saved, saved and scan.approved, problems, tuple(self._warnings(scan)))

    def save(self, document: Document, state: EditState, *, approve: bool) -> str:
        scan = self._present()
        if self._is_outdated(scan):
            raise InputError(f"{scan.output} has changed since it was opened, so look at it again")
        if problem := next(self._problems(scan, state, thorough=True), None):
            raise InputError(problem)
        review = scan.review if _is_saved(scan, state) else self._with_corrections(scan, document, state)
        if approve:
            result = self.list.result(scan.record, review, scan.protect)
            review = dataclasses.replace(review, approvals={result: now()} | review.approvals)
        if review != scan.review:
            master = written(scan.record["inputs"]["master"])
            write_review(dataclasses.replace(review, output=scan.output, written=master, time=review.time or now()))
            self.latest = None
            self._remove_drafts(scan.output, review)
        done = f"{'Approved' if approve else 'Saved'} {scan.output}."
        return f"{done} The next archive run uses the corrections." if review.mask else done

    def _present(self) -> ArchivedScan:
        assert self.shown is not None
        present = stamps(self.shown.watched)
        latest = self.latest
        if latest is None or latest[0] != present:
            latest = self.latest = present, self.list.read(self.shown.output)
        return latest[1]

    def _is_outdated(self, scan: ArchivedScan) -> bool:
        return self.shown is None or _appearance(scan) != _appearance(self.shown)

    def _problems(self, scan: ArchivedScan, state: EditState, *, thorough: bool) -> Iterator[str]:
        """Yield the reasons why the next run would not use what is shown. Only a `thorough` look goes into stores."""
        record = scan.record
        replaced = set()
        if _needs_corrections(scan, state):
            with_stains = "stains" in record["inputs"] and _corrects_stains(scan, state)
            replaced = {"protect", *replaced_by_corrections(with_stains=with_stains)}
        for role, facts in record["inputs"].items():
            is_slow = not thorough and Path(facts["path"]).is_dir()
            if role not in replaced and not is_slow and (problem := _input_problem(role, record)):
                yield problem
        for facts in record["outputs"].values():
            path = (self.root / scan.output).with_name(facts["path"])
            if not path.exists():
                yield f"{path} has been moved or deleted; {RUN_AGAIN}"
            elif thorough or (path.is_file() and files.stamp(path, movable=True) != facts["stamp"]):  # noqa: SIM102
                if facts_of(str(path), files.stamp(path))["sha256"] != facts["sha256"]:
                    yield f"{path} has changed since scanmend wrote it; move it away, and {RUN_AGAIN}"

    def _warnings(self, scan: ArchivedScan) -> Iterator[str]:
        record = scan.record
        if self.is_redone:
            yield "a run has restored this scan again, and the page now shows the new result"
        if is_corrected(record) and not scan.review.mask:
            yield "the corrections were deleted, so the next run goes back to the job's mask unless you save this one"
        warnings = record["event"]["warnings"]
        starts = [str(warning).partition("; ")[0] for warning in warnings]
        yield from (reason for reason in attention.reasons(record) if not any(start in reason for start in starts))
        yield from (with_job_keys(str(warning)) for warning in warnings)
        if (version := record["agents"].get("scanmend")) != agents()["scanmend"]:
            yield f"version {version} of scanmend made the output, so its fills may differ from those shown"

    def _with_corrections(self, scan: ArchivedScan, document: Document, state: EditState) -> Review:
        """Write the masks of a state if it corrects anything, and return the review that names them."""
        review = Review(folder=scan.review.folder, time=now(), approvals=scan.review.approvals)
        if not _needs_corrections(scan, state):
            return review
        # The run takes the protection mask away itself, so the marks under it return if that file goes.
        unprotected = dataclasses.replace(state.masks, kept=None, caches=MaskCaches())
        whole = dataclasses.replace(state, masks=unprotected)
        with_stains = _corrects_stains(scan, state)
        paths = [*document.write_masks(whole), document.write_copies(state)]
        paths.append(document.write_stains(whole) if with_stains else None)
        self.drafts += filter(None, paths)
        mask, protected, copies, stains = (path.name if path else None for path in paths)
        request = document.initial.request
        choices = state.step.choices
        return dataclasses.replace(
            review,
            strokes=state.step.digest,
            mask=mask,
            stains=(stains or "") if with_stains else None,
            protected=protected,
            copies=copies,
            pipeline=state.pipeline if "pipeline" in choices and state.pipeline in NAMED else None,
            seed=state.seed if "seed" in choices else None,
            page=request.page,
            soft_mask=request.soft_mask,
            mask_alpha=request.mask_alpha,
        )

    def _remove_drafts(self, output: str, review: Review) -> None:
        """Delete the corrections that were saved over before any run used them. `replay` needs those that one did."""
        recorded = read_record(record_path(self.root / output))["inputs"].values()
        used = {Path(facts["path"]).name for facts in recorded}
        self.drafts = [path for path in self.drafts if path.name not in used]
        for path in set(self.drafts) - set(review.files().values()):
            files.remove(Path(path))

    def _first_record(self, scan: ArchivedScan) -> Record:
        """Return the record of the restoration that the strokes lie over, and keep a copy of it and its mask.

        The copy is needed because the next archive run replaces that mask with the corrected one.
        """
        review = scan.review
        folder = review.folder
        if (review.mask or is_corrected(scan.record)) and _has_first(folder):
            return read_record(folder / FIRST_RECORD)
        mask = self._present_mask(scan, "mask", review.mask)
        _remove_first(folder)
        _copy_first(folder, "mask", mask)
        write_record(scan.record, new := folder / f".{FIRST_RECORD}")
        files.sync(new)
        new.replace(folder / FIRST_RECORD)
        return scan.record

    def _present_mask(self, scan: ArchivedScan, role: str, corrected: str | None) -> Path | None:
        """Return the corrected mask of damage or of stains, or else the one beside the output."""
        if corrected is not None:
            return scan.review.folder / corrected if corrected else None
        if (facts := scan.record["outputs"].get(role)) is None:
            return None
        mask = (self.root / scan.output).with_name(facts["path"])
        if not mask.exists() or sha256(mask) != facts["sha256"]:
            raise InputError(f"{mask} has changed since scanmend wrote it; move it away, and {RUN_AGAIN}")
        return mask

    def _initial_state(self, scan: ArchivedScan, first: Record) -> InitialState:
        """Take the mask and how it was found from the `first` record, and all that the job chooses from the latest."""
        record = scan.record
        settings = first["settings"]
        master = Location.of(record["inputs"]["master"]["path"])
        protect = Location.of(scan.protect["path"]) if scan.protect else None
        request = Request(
            master=master,
            exact_mask=_first(scan.review.folder, "mask") or Location.of(scan.review.folder / "first.mask.png"),
            stains=_first(scan.review.folder, "stains"),
            protect=protect,
            page=first["damage"].get("page"),
            mask_channel=first["damage"].get("mask_channel"),
            seed=of_job(record, "seed"),
            **{name: settings[name] for name in ("soft_mask", "mask_alpha")},
            **{name: record["settings"].get(name) for name in REFERENCE_PAGES},
            **_files(record, "guide", "donor"),
        )
        known = {field.name for field in dataclasses.fields(Detection)} - {"variable"}  # a record must not run code
        recorded = {key: value for key, value in (settings.get("detect") or {}).items() if key in known}
        detector, variable = self.detector or (None, None)
        detection = Request(
            master=master,
            protect=protect,
            page=settings.get("page"),
            grow=settings.get("grow", 0),
            detect=Detection(**recorded, variable=variable),
            detector=detector,
            **_files(first, "infrared", "model"),
        )
        if "detector" in first["inputs"] and not detector:
            advice = "for Detect to use it, give --detector FILE.py:NAME"
            warn(f"{scan.output} was searched by a detector of your own; {advice}")
        described = pipeline_of_job(record, self.own)
        pipelines = {name: pipeline for name, (_, pipeline) in NAMED.items()}
        name = next((name for name, each in pipelines.items() if matches(described, describe(each))), JOB_PIPELINE)
        (frame,) = open_files(request, single=True).frames
        return InitialState(
            name=scan.output,
            scan=frame.scan,
            mask=frame.mask,
            stains=frame.stains,
            kept=frame.protect,
            request=request,
            detection=detection,
            mask_was_detected=bool(first.get("detector")),
            pipelines=pipelines | ({name: self._pipeline(scan.output, described)} if name == JOB_PIPELINE else {}),
            pipeline=name,
        )

    def _pipeline(self, output: str, described: dict[str, Any]) -> Pipeline:
        if not any("code_sha256" in stage for stage in described["stages"]):
            return build(described["stages"], described["tile"])
        if self.own and described == self.own.description:
            return self.own.pipeline
        raise InputError(
            f"{output} was restored with a stage of your own; give its pipeline as --pipeline FILE.py:NAME"
        )


def _identifier(scan: ArchivedScan) -> str:
    return str(scan.record["event"]["identifier"])


def _appearance(scan: ArchivedScan) -> list[Any]:
    """Return all that the page must open a scan again for, if it changes."""
    return [_identifier(scan), job_note(scan.record), (scan.protect or {}).get("sha256"), scan.review.folder]


def _is_saved(scan: ArchivedScan, state: EditState) -> bool:
    """Return whether the next run would use just this state."""
    review = scan.review
    if review.mask is None:
        return not _needs_corrections(scan, state)
    if review.stains is None and state.masks.changes_stains:  # the job's stains came after the strokes
        return False
    # Without a strokes file the page starts from the corrected mask, which may be all that there is to show.
    is_only_a_mask = (review.protected, review.copies, review.pipeline, review.seed) == (None,) * 4
    return review.strokes == state.step.digest or (is_only_a_mask and not (review.folder / NAME).exists())


def _needs_corrections(scan: ArchivedScan, state: EditState) -> bool:
    """Return whether a state differs from what the job alone has made."""
    if state.step.digest or is_corrected(scan.record):
        return True
    if not scan.review.mask:
        return False
    for role in ("mask", "stains"):
        first = _first(scan.review.folder, role)
        shown = first and facts_of(first.path, files.stamp(Path(first)))["sha256"]
        if shown != scan.record["outputs"].get(role, {}).get("sha256"):
            return True
    return False


def _has_stain_corrections(scan: ArchivedScan) -> bool:
    return scan.review.stains is not None or has_corrected_stains(scan.record)


def _corrects_stains(scan: ArchivedScan, state: EditState) -> bool:
    """Return whether a state's stains take the place of the job's. Correcting only the damage leaves them to it."""
    return _has_stain_corrections(scan) or state.masks.changes_stains


def _input_problem(role: str, record: Record) -> str | None:
    facts = record["inputs"][role]
    path = Path(facts["path"])
    named = f"the master {path}" if role == "master" else path
    if not path.exists():
        return f"{named} has been moved, renamed or deleted; {RUN_AGAIN}"
    if (stamp := files.stamp(path)) != facts["stamp"] and facts_of(str(path), stamp)["sha256"] != facts["sha256"]:
        return f"{named} has changed since it was restored; {RUN_AGAIN}"
    return None


def _files(record: Record, *roles: str) -> dict[str, Any]:
    return {role: Location.of(facts["path"]) for role, facts in record["inputs"].items() if role in roles}


def _has_first(folder: Path) -> bool:
    return (folder / NAME).exists() and (folder / FIRST_RECORD).exists()


def _first(folder: Path, role: str) -> Location | None:
    return next(map(Location.of, folder.glob(f"first.{role}.*")), None)


def _copy_first(folder: Path, role: str, mask: Path | None) -> None:
    if earlier := _first(folder, role):
        files.remove(Path(earlier))
    if mask:
        copy_whole(mask, folder / f"first.{role}{mask.suffix}")


def _remove_first(folder: Path) -> None:
    for path in sorted(folder.glob("first.*"), reverse=True):  # the record first, since it vouches for the mask
        files.remove(path)


def _tidy(folder: Path) -> None:
    """Delete the copied record and mask if the user painted nothing."""
    if not (folder / NAME).exists():
        _remove_first(folder)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
