"""This module restores one scan from files to files: open, find the damage, plan, fill, write, record."""

import contextlib
import shutil
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from scanmend.engine.streaming import count_tasks
from scanmend.errors import InputError, noting, warn
from scanmend.graphs.declare.description import describe
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.io import preview as previews
from scanmend.io.metadata.georeference import world_file_to_copy
from scanmend.io.save import check_stack, compression_written, write_stack
from scanmend.io.scan import open_frame, open_scan
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.io.storage.temporary import scratch_folder
from scanmend.io.storage.work_folder import WorkFolder, working_on
from scanmend.restoration import record
from scanmend.restoration.exact_mask import MASK_SUFFIXES, STAINS_SUFFIXES
from scanmend.restoration.finding import find_damage, memory_to_detect
from scanmend.restoration.fixity import inputs_unchanged
from scanmend.restoration.history import what_was_done, with_history
from scanmend.restoration.memory import MemoryLimit
from scanmend.restoration.opening import open_files
from scanmend.restoration.planning import PlanSummary, plan_frames
from scanmend.restoration.record import Provenance, Record
from scanmend.restoration.request import Request


@dataclass(frozen=True, kw_only=True)
class Output:
    """This says what a restoration writes."""

    location: Location
    overwrite: bool = False
    record: bool = False  # and the exact mask
    preview: Location | None = None
    event: dict[str, Any] | None = None  # more fields for the record's event

    def beside(self, suffix: str) -> Location:
        return self.location.with_name(self.location.name + suffix)

    def companions(self) -> list[Location]:
        """List the other files that may be written."""
        suffixes = (record.SUFFIX, *MASK_SUFFIXES, *STAINS_SUFFIXES) if self.record else ()
        return [*map(self.beside, suffixes), *([self.preview] if self.preview else [])]


class Restoration(NamedTuple):
    """This says what was done.

    The summary's arrays can be read only inside a `spools_removed` context around the call.
    """

    summary: PlanSummary
    workers: int
    record: Record | None = None
    tasks: int | None = None  # only a dry run counts them
    memory: int = 0  # the projected peak in bytes, likewise


def restore_file(
    request: Request,
    pipeline: Pipeline,
    output: Output,
    *,
    memory_limit: int | None = None,
    facts: dict[str, Any] | None = None,
    description: dict[str, Any] | None = None,
    notify: Callable[[str], None] = lambda message: None,
) -> Restoration:
    """Restore a scan on Dask's present scheduler, in a work folder from which the output is published once it is whole.

    A caller that already has the inputs' `facts` or the pipeline's `description` may hand them in.
    """
    inputs = request.inputs()
    limit = MemoryLimit(memory_limit, notify)
    _check_places(inputs.values(), output, overwrite=True)
    provenance = Provenance.of(request, description or describe(pipeline), facts, hashed=output.record)
    with spools_removed(), noting() as warnings, _work_folder(inputs.values(), output, provenance.resume_key()) as work:
        with inputs_unchanged(inputs, provenance.inputs), _mask_stem(work) as mask_stem:
            opened = open_files(request)
            check_stack(output.location, opened.stack, pyramid=request.pyramid, compression=request.compression)
            world_file = _copy_world_file(request.master, work)

            save_beside = mask_stem if _saves_mask(request, output) else None
            found = find_damage(opened, request.search(), save_beside=save_beside, limit=limit, census=output.record)

            plan = plan_frames(pipeline, opened, found, seed=request.seed, folder=mask_stem.parent, limit=limit)
            plan.warn_early()
            workers = plan.fitting_workers(limit)

            restored = plan.filled()
            if request.xmp_history:
                restored = with_history(restored, output.location, what_was_done(plan), adapt=request.adapt_metadata)

            with limit.using(workers):
                write_stack(
                    restored,
                    work,
                    pyramid=request.pyramid,
                    compression=request.compression,
                    adapt=request.adapt_metadata,
                )
            summary = plan.summary

            files = {"world_file": world_file} if world_file else {}
            made = None
            if output.record:
                files = found.files() | files
                outputs = {"output": (output.location.name, work.staged_output())}
                outputs |= {role: (file.name, file) for role, file in files.items()}
                made = record.make_record(provenance, summary, outputs, warnings, output.event or {})
                made["compression"] = compression_written(
                    output.location, restored, request.compression, pyramid=request.pyramid
                )
                files["record"] = work.file(output.beside(record.SUFFIX).name)
                record.write_record(made, files["record"])
            before = previews.reduced_views(summary.scan, summary.mask, summary.stains) if output.preview else None
        work.publish([file.name for file in files.values()])
        if output.preview and before:
            previews.save_comparison(output.preview, before, {"after": _published_frame(output.location, summary)})
    _warn_of_old_record(output)
    return Restoration(summary, workers, made)


def plan_restoration(
    request: Request, pipeline: Pipeline, output: Output, *, memory_limit: int | None, notify: Callable[[str], None]
) -> Restoration:
    """Do all that `restore_file` does before it fills. Nothing is written beside the output."""
    _check_places(request.inputs().values(), output, overwrite=True)
    limit = MemoryLimit(memory_limit, notify)
    with spools_removed(), scratch_folder() as folder:
        opened = open_files(request)
        check_stack(output.location, opened.stack, pyramid=request.pyramid, compression=request.compression)
        mask_path = folder / output.location.name if _saves_mask(request, output) else None
        found = find_damage(opened, request.search(), save_beside=mask_path, limit=limit)
        plan = plan_frames(pipeline, opened, found, seed=request.seed, folder=None)
        tasks = sum(count_tasks(frame.data) for frame in plan.filled().frames)
        workers = plan.fitting_workers(limit)
        memory = plan.summary.totals.base_bytes + workers * plan.summary.totals.worker_bytes
        if request.detect:
            base, each = memory_to_detect(opened)
            memory = max(memory, base + each * MemoryLimit(memory_limit).workers(opened.name, base, each))
        return Restoration(plan.summary, workers, tasks=tasks, memory=memory)


def _copy_world_file(master: Location, work: WorkFolder) -> Path | None:
    """Copy a map's world file into the work folder. It holds for the output too, whose pixels lie as the master's."""
    if (found := world_file_to_copy(master, work.output)) is None:
        return None
    source, target = found
    check_output(target, work.inputs, overwrite=work.overwrite)
    return Path(shutil.copyfile(source, work.file(target.name)))


def _saves_mask(request: Request, output: Output) -> bool:
    """Tell whether the mask goes to a file. A record needs that, and a detector would otherwise run twice."""
    return output.record or request.detect is not None


@contextlib.contextmanager
def _work_folder(inputs: Collection[Location], output: Output, key: str) -> Iterator[WorkFolder]:
    with working_on(output.location, inputs=inputs, overwrite=output.overwrite, key=key) as work:
        _check_places(inputs, output, overwrite=work.overwrite)
        yield work


@contextlib.contextmanager
def _mask_stem(work: WorkFolder) -> Iterator[Path]:
    """Give the path beside which the mask is saved. In a work folder, a cluster and a resumed run can see it."""
    with contextlib.nullcontext(work.file("mask").parent) if work.output.is_local else scratch_folder() as folder:
        yield folder / work.output.name


def _check_places(inputs: Collection[Location], output: Output, *, overwrite: bool) -> None:
    if output.record and not output.location.is_local:
        raise InputError("--record needs an output on a file system, not a URL")
    if output.preview:
        previews.check_preview(output.preview, [output.location, *output.companions()[:-1]])
    for location in (output.location, *output.companions()):
        check_output(location, inputs, overwrite=overwrite)


def _published_frame(output: Location, summary: PlanSummary) -> xr.DataArray:
    return open_frame(output, summary.page or 1, summary.place) if summary.place else open_scan(output)


def _warn_of_old_record(output: Output) -> None:
    path = output.beside(record.SUFFIX)
    if not output.record and path.is_local and Path(path).exists():
        warn(f"{path} is of the output that was replaced; --record renews it")
