"""The editor works on a single scan here. Its strokes go to OUT.edits, and Save acts as `restore --record`."""

import contextlib
import dataclasses
import itertools
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scanmend.editor.document import Document, EditState, InitialState, locked_folder, opened
from scanmend.editor.output import MASKS, EditedOutput, has_more_than_a_mask, is_recorded_input, mask_digest
from scanmend.editor.start import Start, StartMask, find_start, keep_start, noted_start
from scanmend.editor.strokes.file import NAME
from scanmend.editor.strokes.folder import copy_whole
from scanmend.editor.strokes.masks import raster_of
from scanmend.editor.strokes.shapes import TILE
from scanmend.editor.workspace import Standing, Workspace
from scanmend.errors import InputError, noting, warn, with_file
from scanmend.graphs.declare.description import describe, matches
from scanmend.graphs.declare.named import NAMED, get_pipeline
from scanmend.io.formats.writing import check_format, losses
from scanmend.io.infrared import read_with_infrared
from scanmend.io.mask import MaskOptions, open_mask
from scanmend.io.metadata.picture import Pages, Picture
from scanmend.io.scan import as_scan
from scanmend.io.storage import files
from scanmend.io.storage.checks import check_apart
from scanmend.io.storage.location import Location
from scanmend.io.storage.temporary import scratch_folder
from scanmend.restoration.finding import scan_and_mask
from scanmend.restoration.fixity import has_changed, input_facts
from scanmend.restoration.marking import masks_of_pages
from scanmend.restoration.record import Record, record_path
from scanmend.restoration.request import Detection, Request
from scanmend.restoration.restore import Output, restore_file

SUFFIX = ".edits"
LARGEST_HASHED = 2**28  # bytes of a picture that is still known for the same after it was moved away and back
SLOW_LOOK = 0.02  # seconds; a look at a store that takes longer is not repeated for every stroke


class DiskState(NamedTuple):
    """This is what one look at the disk has shown."""

    record: Record | None = None  # of the editor's own output, if that is whole
    other_inputs: tuple[str, ...] = ()  # the roles in which that record differs from the command
    problem: str = ""
    other_name: EditedOutput | None = None  # on offer if somebody else's file is in the way


class SingleScan(Workspace):
    """Without a `pipeline`, or with `earlier_seed`, those of the last Save are used."""

    def __init__(
        self,
        request: Request,
        detection: Request | None,
        output: Location,
        pipeline: str | None,
        *,
        overwrite: bool = False,
        earlier_seed: bool = False,
    ) -> None:
        if not output.is_local:
            raise InputError(f"the editor needs an output on a file system, not the URL {output}")
        self.request = request
        self.overwrite = overwrite
        self.replaces_once = False
        self.pipeline = pipeline
        self.earlier_seed = earlier_seed
        self.detection = detection or Request(master=request.master, page=request.page, detect=Detection())
        self.inputs = {*request.inputs().values(), *self.detection.inputs().values()}
        self.output = EditedOutput(output, request.master, self.inputs)
        self.start = Start()
        self.start_warnings: list[str] = []
        self.unrecorded_start: str | None = None  # for a record of version 0.2.0, which does not name its start
        self.shown: dict[Location, dict[str, Any]] = {}  # the facts of each picture, as it was opened
        self.descriptions: dict[str, dict[str, Any]] = {}  # of the pipelines, by name
        self.disk = DiskState()
        self.next_look = 0.0

    def scans(self) -> list[dict[str, Any]]:
        return [{"name": self.request.master.name, "approved": False}]

    @contextlib.contextmanager
    def open(self, number: int) -> Iterator[Document]:
        output = self.output.location
        self.output.check(overwrite=True)
        check_apart(location := output.with_name(output.name + SUFFIX), self.inputs)
        folder = Path(location)
        record = self.output.own_record()
        # With strokes at hand the work goes on, and it is Save that refuses to replace what somebody else wrote.
        self.output.check(overwrite=self.overwrite or (folder / NAME).exists() or record is not None)
        shown = filter(None, (self.request.master, self.request.guide, self.request.donor))
        self.shown = {path: input_facts(path, hashed=_is_small(path)) for path in shown}
        with locked_folder(folder), scratch_folder() as scratch:
            with noting() as self.start_warnings:
                self.start = self._start(folder)
            initial = self._initial_state(folder, scratch)
            self.descriptions = {name: describe(pipeline) for name, pipeline in initial.pipelines.items()}
            scan = initial.scan
            check_format(
                output,
                scan.dtype,
                scan.shape,
                scan.attrs,
                pyramid=self.request.pyramid,
                compression=self.request.compression,
            )
            for loss in losses(output, scan.attrs, scan.shape, scan.dtype):
                warn(loss)
            with noted_start(folder, self.start), opened(initial, folder) as document:
                if record and "start" not in record["event"] and self._has_saved_mask(document.state, record):
                    self.unrecorded_start = self.start.mask.digest
                yield document

    def standing(self, document: Document, state: EditState) -> Standing:
        if (began := time.monotonic()) >= self.next_look:
            self.disk = self._look()
            spent = time.monotonic() - began
            has_store = any(not path.is_local or Path(path).is_dir() for path in (self.output.location, *self.inputs))
            self.next_look = began + min(50 * spent, 5) if has_store and spent > SLOW_LOOK else 0
        record, _, problem, other = self.disk
        if problem:
            choices = (("rename", f"Save as {other.location.name}"), ("replace", "Replace it")) if other else ()
            return Standing(problems=(problem,), choices=choices)
        if record is None:
            return Standing()
        differences = self._differences(state, record)
        if unasked := " and ".join(name for name in differences if name not in state.step.choices):
            return Standing(warnings=(f"{self.output.location} was saved with another {unasked}; Save replaces it",))
        if differences or (self.start.mask.digest, self.start.stains.digest, state.step.digest) not in self._ways_to(
            record
        ):
            return Standing()
        return Standing(saved=True, warnings=tuple(record["event"]["warnings"]))

    def choose(self, name: str) -> None:
        if name == "rename":
            self.output = self.disk.other_name or self.output
        elif name == "replace":
            self.replaces_once = True
        else:
            super().choose(name)

    def save(self, document: Document, state: EditState, *, approve: bool) -> str:
        self.next_look = 0
        problem = self._look().problem
        may_replace = self.overwrite or self.replaces_once
        self.replaces_once = False
        if problem:
            raise InputError(problem)
        earlier = self.output.own_record()
        if state.masks.has_stains and not may_replace and (foreign := self.output.foreign_stains(earlier)):
            raise InputError(f"{foreign} exists, and is not what the editor saved; move it away")
        overwrite = any(os.path.lexists(place) for place in self.output.places)
        replaced = earlier["inputs"].values() if earlier and record_path(Path(self.output.location)).exists() else ()
        keep_start(document, self.start)
        mask, protected = document.write_masks(state)
        request = Request(
            master=self.request.master,
            page=document.initial.request.page,
            pyramid=self.request.pyramid,
            compression=self.request.compression,
            given_mask=mask,
            stains=document.write_stains(state),
            exclude=protected,
            copies=document.write_copies(state),
            seed=state.seed,
            **self.request.pictures_to_follow(),
        )
        for needed in filter(None, (request.exclude, request.copies)):
            document.backup.add(needed.name)
        event = {"strokes": state.step.digest, "start": self.start.mask.digest}
        event |= {"start_stains": self.start.stains.digest} if self.start.stains.file else {}
        output = Output(location=self.output.location, overwrite=overwrite, record=True, event=event)
        made = restore_file(request, document.initial.pipelines[state.pipeline], output)
        self.output.last_record = made.record
        self.lapsed_warnings = tuple(self.start_warnings)
        kept = {path.name for path in request.inputs().values()}
        document.remove_masks(kept, {Path(facts["path"]).name for facts in replaced})
        if earlier and "stains" in earlier["outputs"] and not request.stains:
            files.remove(self.output.beside(earlier["outputs"]["stains"]))
        return f"Saved {output.location}, with {made.summary.in_words()}."

    def _start(self, folder: Path) -> Start:
        start = find_start(folder, self.request, self.output, overwrite=self.overwrite)
        # A file never runs code, so a pipeline of the user's own counts only if the command names it again.
        pipeline = self.pipeline or (start.pipeline if start.pipeline in NAMED else "default")
        return start._replace(pipeline=pipeline, seed=start.seed if self.earlier_seed else self.request.seed)

    def _initial_state(self, folder: Path, scratch: Path) -> InitialState:
        start = self.start
        request = dataclasses.replace(self.request, seed=start.seed)
        pipelines = {name: pipeline for name, (_, pipeline) in NAMED.items()}
        pipelines[start.pipeline] = get_pipeline(start.pipeline)
        mask = None
        if request.given_mask:
            scan, mask = scan_and_mask(request)
        else:  # as detection opens it, so that a page of infrared is not taken for a second scan
            assert self.detection.detect is not None
            place = "none" if self.detection.infrared else self.detection.detect.infrared
            picture, _, page = read_with_infrared(request.master, request.page, place)
            scan = as_scan(request.master, picture)
            request = dataclasses.replace(request, page=page)
        stains = None
        if request.stains:
            pages = Pages([Picture(raster_of(scan))], {})
            (stains,) = masks_of_pages(request.stains, MaskOptions(), request.master, request.page, pages)

        def given_or_kept(given: xr.DataArray | None, kept: StartMask) -> xr.DataArray | None:
            if not kept.file or (given is not None and kept.is_given):
                return given
            copy_whole(folder / kept.file, scratch / kept.file)  # since the folder may be deleted
            return open_mask(scratch / kept.file)

        return InitialState(
            name=request.master.name,
            scan=scan,
            mask=given_or_kept(mask, start.mask),
            mask_was_saved=not start.mask.is_given,
            stains=given_or_kept(stains, start.stains),
            request=request,
            detection=self.detection,
            pipelines=pipelines,
            pipeline=start.pipeline,
        )

    def _look(self) -> DiskState:
        output = self.output
        try:
            for path, facts in self.shown.items():
                if has_changed(path, facts["stamp"]) and not ("sha256" in facts and is_recorded_input(path, facts)):
                    return DiskState(problem=f"{path} has changed since it was opened; start the editor again")
            output.check(overwrite=True)
            record = output.own_record()
            if (foreign := output.foreign_file(record)) and not (self.overwrite or self.replaces_once):
                problem = f"the output {foreign} exists, and is not what the editor saved; --overwrite would replace it"
                return DiskState(problem=problem, other_name=output.under_another_name())
            if record and output.is_whole(record):
                return DiskState(record, tuple(output.other_inputs(record, self.request)))
        except (InputError, OSError) as error:
            return DiskState(problem=with_file(error))
        return DiskState()

    def _differences(self, state: EditState, record: Record) -> list[str]:
        """Name all that decides the output, apart from the strokes, in which a state differs from a record."""
        masks = zip(self.start.masks.items(), self._recorded_start(record), strict=True)
        is_same = {
            **{MASKS[role]: mask.digest in (begun, mask_digest(record, role)) for (role, mask), begun in masks},
            "pipeline": matches(record["pipeline"], self.descriptions[state.pipeline]),
            "seed": record["settings"]["seed"] == state.seed,
        }
        return [*(name for name, same in is_same.items() if not same), *self.disk.other_inputs]

    def _ways_to(self, record: Record) -> list[tuple[str | None, ...]]:
        """List the digests of a mask, a mask of stains and strokes that together give a record's masks."""
        begun = self._recorded_start(record)
        saved = tuple(mask_digest(record, role) for role in MASKS)
        if not (strokes := record["event"]["strokes"]):
            return list(itertools.product(*zip(begun, saved, strict=True), [""]))
        return [(*begun, strokes)] if has_more_than_a_mask(record) else [(*begun, strokes), (*saved, "")]

    def _recorded_start(self, record: Record) -> tuple[str | None, str]:
        return record["event"].get("start", self.unrecorded_start), record["event"].get("start_stains", "")

    def _has_saved_mask(self, state: EditState, record: Record) -> bool:
        if not self.output.is_whole(record):
            return False
        saved = raster_of(open_mask(self.output.beside(record["outputs"]["mask"])))
        whole = state.masks.whole
        tiles = (tile & whole for _, tile in whole.tiles(TILE, TILE))
        return saved.shape == whole.shape and all(np.array_equal(saved.read(t), state.masks.damage(t)) for t in tiles)


def _is_small(path: Location) -> bool:
    return path.is_local and Path(path).is_file() and Path(path).stat().st_size <= LARGEST_HASHED
