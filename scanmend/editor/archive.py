"""The editor reviews an archive here. It writes only to `.scanmend/review`, and the next run does the restoring."""

import contextlib
import dataclasses
import os
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from scanmend.archive.review import Review, read_review, review_folder, still_applies, strokes_folder, write_review
from scanmend.editor.document import Document, EditState, InitialState, locked_folder, opened
from scanmend.editor.strokes.file import NAME
from scanmend.editor.workspace import Standing, Workspace
from scanmend.errors import InputError, warn
from scanmend.graphs.declare.description import build, describe, matches
from scanmend.graphs.declare.named import NAMED, get_pipeline
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.finding import scan_and_mask
from scanmend.restoration.fixity import input_facts, sha256
from scanmend.restoration.record import SUFFIX, Record, now, read_record, record_path
from scanmend.restoration.request import REFERENCE_PAGES, Detection, Request

JOB_PIPELINE = "as in the job"  # the menu's name for a recorded pipeline that is none of the named ones
FIRST_RECORD = "first.record.json"  # of the restoration that the strokes correct


class ArchiveReview(Workspace):
    is_archive = True

    def __init__(
        self, destination: Location, pipeline: str | None = None, detector: tuple[Location, str] | None = None
    ) -> None:
        self.root = Path(destination)
        self.given = get_pipeline(pipeline) if pipeline else None
        self.detector = detector  # the file and the variable of the user's own
        if not (self.root / ".scanmend").is_dir():
            raise InputError(f"{destination} is not the destination of an archive; to edit a scan, give -o OUT")
        self.outputs = sorted(_outputs(self.root))
        if not self.outputs:
            raise InputError(f"there is no restored scan in {destination} yet")
        self.record: Record = {}  # of the open scan
        self.review: Review | None = None

    def first(self) -> int:
        return next((number for number, output in enumerate(self.outputs) if not self._is_approved(output)), 0)

    def count(self) -> int:
        return len(self.outputs)

    def overview(self) -> dict[str, Any]:
        return {"number": self.number, "count": len(self.outputs)}

    def scans(self) -> list[dict[str, Any]]:
        return [{"name": output, "approved": self._is_approved(output)} for output in self.outputs]

    def standing(self, document: Document, state: EditState) -> Standing:
        if self.review is None or self.review.strokes != state.step.digest:
            return Standing()
        return Standing(saved=True, approved=self.review.approved)

    @contextlib.contextmanager
    def open(self, number: int) -> Iterator[Document]:
        output = self.outputs[number]
        record = read_record(record_path(self.root / output))
        if "frames" in record["damage"]:
            raise InputError(f"{output} is a stack, which cannot be reviewed; edit one page with --page N and -o OUT")
        facts = record["inputs"]["master"]
        master = Location.of(facts["path"])
        folder = strokes_folder(self.root, output, facts["sha256"])
        source = Path(master).parents[: len(PurePosixPath(output).parts)][-1]
        if Location.of(folder).lies_in(Location.of(source)):
            raise InputError(f"{folder} leads into the source through a link, and the source is never written to")
        if input_facts(master, hashed=False)["stamp"] != facts["stamp"] and sha256(master) != facts["sha256"]:
            raise InputError(f"{master} has changed since it was restored; run the archive again first")
        self.record = record
        self.review = self._review(output, record)
        with contextlib.ExitStack() as stack:
            stack.callback(_remove_if_empty, folder.parent)
            stack.enter_context(locked_folder(folder))
            stack.callback(self._tidy, folder)
            first = self._first_record(output, record, folder)
            yield stack.enter_context(opened(self._initial_state(output, master, first, folder), folder))

    def save(self, document: Document, state: EditState, *, approve: bool) -> str:
        output = self.outputs[self.number]
        request = document.initial.request
        choices = state.step.choices
        earlier = self.review
        mask = None
        protected = None
        copies = None
        if earlier and earlier.mask and earlier.strokes == state.step.digest:  # so that nothing is restored again
            mask = earlier.mask
            protected = earlier.protected
            copies = earlier.copies
        elif state.step.digest or _is_corrected(self.record) or (earlier and earlier.mask):
            written = *document.write_masks(state), document.write_copies(state)
            mask, protected, copies = (path.name if path else None for path in written)
        review = Review(
            time=now(),
            approved=approve,
            strokes=state.step.digest,
            master_sha256=self.record["inputs"]["master"]["sha256"],
            restoration=self.record["event"]["identifier"],
            page=request.page,
            soft_mask=request.soft_mask,
            mask_alpha=request.mask_alpha,
            mask=mask,
            protected=protected,
            copies=copies,
            pipeline=state.pipeline if "pipeline" in choices and state.pipeline in NAMED else None,
            seed=state.seed if "seed" in choices else None,
        )
        write_review(self.root, output, review)
        self.review = review
        recorded = read_record(record_path(self.root / output))["inputs"].values()  # `replay` may need these files
        document.remove_masks(
            {mask or "", protected or "", copies or "", *(Path(facts["path"]).name for facts in recorded)}
        )
        done = f"{'Approved' if approve else 'Saved'} {output}."
        return f"{done} The next archive run uses the corrections." if mask else done

    def _review(self, output: str, record: Record) -> Review | None:
        review = read_review(self.root, output)
        return review if review and still_applies(review, record["inputs"]["master"]["sha256"], record) else None

    def _is_approved(self, output: str) -> bool:
        with contextlib.suppress(InputError, OSError):  # opening the scan gives the cause
            if review_folder(self.root, output).exists():
                review = self._review(output, read_record(record_path(self.root / output)))
                return bool(review and review.approved)
        return False

    def _first_record(self, output: str, record: Record, folder: Path) -> Record:
        """Return the record of the restoration that the strokes were painted over, and keep a copy of it and its mask.

        The copy is needed because the next archive run replaces that mask with the corrected one.
        """
        if _is_corrected(record) and (folder / FIRST_RECORD).exists():
            return read_record(folder / FIRST_RECORD)
        target = self.root / output
        facts = record["outputs"]["mask"]
        with staged(_first_mask(folder, record)) as copy:
            shutil.copyfile(target.with_name(facts["path"]), copy)
            if sha256(copy) != facts["sha256"]:
                raise InputError(f"{target.with_name(facts['path'])} has changed since scanmend wrote it")
        with staged(folder / FIRST_RECORD) as copy:
            shutil.copyfile(record_path(target), copy)
        return record

    def _tidy(self, folder: Path) -> None:
        """Delete the copied record and mask if the user painted nothing."""
        if not (folder / NAME).exists():
            for path in list(folder.glob("first.*")):
                files.remove(path)

    def _initial_state(self, output: str, master: Location, record: Record, folder: Path) -> InitialState:
        settings = record["settings"]
        inputs = record["inputs"]
        request = Request(
            master=master,
            exact_mask=Location.of(_first_mask(folder, record)),
            page=record["damage"].get("page"),
            mask_channel=record["damage"].get("mask_channel"),
            **{name: settings[name] for name in ("seed", "soft_mask", "mask_alpha")},
            **_pictures_to_follow(self.record),  # the job chooses the guide and the donor, so take the latest record's
        )
        known = {field.name for field in dataclasses.fields(Detection)} - {"variable"}  # a record must not run code
        recorded = {key: value for key, value in (settings.get("detect") or {}).items() if key in known}
        detector, variable = self.detector or (None, None)
        detection = Request(
            master=master,
            page=settings.get("page"),
            grow=settings.get("grow", 0),
            detect=Detection(**recorded, variable=variable),
            detector=detector,
            **{role: Location.of(inputs[role]["path"]) for role in ("infrared", "protect", "model") if role in inputs},  # type: ignore[arg-type]
        )
        if "detector" in inputs and not detector:
            warn(f"{output} was searched by a detector of your own; for Detect to use it, give --detector FILE.py:NAME")
        pipelines = {name: pipeline for name, (_, pipeline) in NAMED.items()}
        name = next(
            (name for name, each in pipelines.items() if matches(record["pipeline"], describe(each))), JOB_PIPELINE
        )
        scan, mask = scan_and_mask(request)
        return InitialState(
            name=output,
            scan=scan,
            mask=mask,
            request=request,
            detection=detection,
            mask_was_detected=bool(record.get("detector")),
            pipelines=pipelines | ({name: self._recorded_pipeline(output, record)} if name == JOB_PIPELINE else {}),
            pipeline=name,
        )

    def _recorded_pipeline(self, output: str, record: Record) -> Pipeline:
        described = record["pipeline"]
        if not any("code_sha256" in stage for stage in described["stages"]):
            return build(described["stages"], described["tile"])
        if self.given and matches(described, describe(self.given)):
            return self.given
        raise InputError(
            f"{output} was restored with a stage of your own; give its pipeline as --pipeline FILE.py:NAME"
        )


def _outputs(root: Path) -> Iterator[str]:
    for folder, inner, names in os.walk(root):
        inner[:] = [name for name in inner if not name.startswith(".") and name + SUFFIX not in names]
        for name in names:
            if name.endswith(SUFFIX):
                yield Path(folder, name.removesuffix(SUFFIX)).relative_to(root).as_posix()


def _pictures_to_follow(record: Record) -> dict[str, Any]:
    paths = {role: Location.of(each["path"]) for role, each in record["inputs"].items() if role in ("guide", "donor")}
    return paths | {name: record["settings"].get(name) for name in REFERENCE_PAGES}


def _is_corrected(record: Record) -> bool:
    return "exact_mask" in record["inputs"]


def _first_mask(folder: Path, record: Record) -> Path:
    return folder / f"first.mask{Path(record['outputs']['mask']['path']).suffix}"


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
