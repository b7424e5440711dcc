"""The editor works on a single scan here. Its strokes go to OUT.edits, and Save acts as `restore --record`."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

from scanmend.editor.document import Document, EditState, InitialState, locked_folder, opened
from scanmend.editor.strokes.file import NAME
from scanmend.errors import InputError
from scanmend.graphs.declare.named import NAMED, get_pipeline
from scanmend.io.formats.writing import check_format
from scanmend.io.infrared import read_with_infrared
from scanmend.io.scan import as_scan
from scanmend.io.storage import files
from scanmend.io.storage.checks import check_apart, check_output
from scanmend.io.storage.location import Location
from scanmend.restoration.finding import scan_and_mask
from scanmend.restoration.fixity import has_changed, input_facts, sha256
from scanmend.restoration.record import Record, read_record, record_path
from scanmend.restoration.request import Detection, Request
from scanmend.restoration.restore import Output, restore_file

SUFFIX = ".edits"


class SingleScan:
    is_archive = False

    def __init__(
        self, request: Request, detection: Request | None, output: Location, pipeline: str, *, overwrite: bool = False
    ) -> None:
        if not output.is_local:
            raise InputError(f"the editor needs an output on a file system, not the URL {output}")
        self.request = request
        self.output = output
        self.overwrite = overwrite
        self.pipeline = pipeline
        self.detection = detection or Request(master=request.master, page=request.page, detect=Detection())
        self.inputs = {*request.inputs().values(), *self.detection.inputs().values()}
        self.digest: str | None = None
        self.stamps: dict[Location, str] = {}

    def scans(self) -> list[tuple[str, bool]]:
        return [(self.request.master.name, False)]

    def saved(self, number: int) -> tuple[str | None, bool]:
        return self.digest, False

    @contextlib.contextmanager
    def open(self, number: int) -> Iterator[Document]:
        check_output(self.output, self.inputs, overwrite=True)
        check_apart(folder := self.output.with_name(self.output.name + SUFFIX), self.inputs)
        # With strokes at hand the work goes on, and it is Save that refuses to replace what somebody else wrote.
        self.digest = self._saved_digest()
        self._check_outputs(overwrite=self.overwrite or Path(folder, NAME).exists() or self.digest is not None)
        shown = filter(None, (self.request.master, self.request.guide, self.request.donor))
        self.stamps = {path: input_facts(path, hashed=False)["stamp"] for path in shown}
        initial = self._initial_state()
        check_format(
            self.output, initial.scan.dtype, initial.scan.shape, initial.scan.attrs, pyramid=self.request.pyramid
        )
        with locked_folder(Path(folder)), opened(initial, Path(folder)) as document:
            yield document

    def save(self, number: int, document: Document, state: EditState, *, approve: bool) -> str:
        for path, stamp in self.stamps.items():
            if has_changed(path, stamp):
                raise InputError(f"{path} has changed since it was opened; start the editor again")
        overwrite = self.overwrite or self._saved_digest() is not None
        self._check_outputs(overwrite=overwrite)
        mask, protected = document.write_masks(state)
        request = Request(
            master=self.request.master,
            page=document.initial.request.page,
            pyramid=self.request.pyramid,
            given_mask=mask,
            exclude=protected,
            copies=document.write_copies(state),
            seed=state.seed,
            **self.request.pictures_to_follow(),
        )
        output = Output(location=self.output, overwrite=overwrite, record=True, event={"strokes": state.step.digest})
        made = restore_file(request, document.initial.pipelines[state.pipeline], output)
        document.remove_masks({path.name for path in request.inputs().values()})
        self.digest = state.step.digest
        return f"Saved {self.output}, with {made.summary.totals.damaged_pixels:,} pixels filled."

    def _initial_state(self) -> InitialState:
        request = self.request
        pipelines = {name: pipeline for name, (_, pipeline) in NAMED.items()}
        pipelines[self.pipeline] = get_pipeline(self.pipeline)
        if request.given_mask:
            scan, mask = scan_and_mask(request)
        else:  # as detection opens it, so that a page of infrared is not taken for a second scan
            assert self.detection.detect is not None
            place = "none" if self.detection.infrared else self.detection.detect.infrared
            picture, _, page = read_with_infrared(request.master, request.page, place)
            scan = as_scan(request.master, picture)
            mask = None
            request = dataclasses.replace(request, page=page)
        return InitialState(
            name=request.master.name,
            scan=scan,
            mask=mask,
            request=request,
            detection=self.detection,
            pipelines=pipelines,
            pipeline=self.pipeline,
        )

    def _check_outputs(self, *, overwrite: bool) -> None:
        for location in (self.output, *Output(location=self.output, record=True).companions()):
            check_output(location, self.inputs, overwrite=overwrite)

    def _saved_digest(self) -> str | None:
        """Return the digest of the strokes that the existing output was saved from.

        It is None if the editor did not save the output from this master, or if the output has changed since.
        """
        try:
            record = read_record(record_path(Path(self.output)))
            same = record["inputs"]["master"]["path"] == self.request.master.path
            return record["event"].get("strokes") if same and self._is_untouched(record) else None
        except (InputError, OSError):
            return None

    def _is_untouched(self, record: Record) -> bool:
        found = ((Path(self.output).with_name(facts["path"]), facts) for facts in record["outputs"].values())
        return all(
            files.stamp(path, movable=True) == facts["stamp"] or sha256(path) == facts["sha256"]
            for path, facts in found
        )
