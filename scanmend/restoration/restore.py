"""Restoring one scan from files to files. The commands, the archive and the editor all call `restore_file`."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask
import xarray as xr

from scanmend.engine import software, workers
from scanmend.engine.scheduling import local_threads
from scanmend.engine.streaming import count_tasks
from scanmend.errors import InputChanged, InputError, noting, warn
from scanmend.graphs.declare.application import Application, totals
from scanmend.graphs.declare.description import describe
from scanmend.graphs.declare.pipeline import Pipeline, apply_to_frame
from scanmend.graphs.plan.damage_map import squares_of
from scanmend.io import preview as previews
from scanmend.io.save import check_stack, write_stack
from scanmend.io.scan import open_frame, open_scan
from scanmend.io.stack import Stack
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.io.storage.temporary import scratch_folder
from scanmend.io.storage.work_folder import WorkFolder, working_on
from scanmend.restoration import fixity, record
from scanmend.restoration.exact_mask import MASK_SUFFIXES, save_mask
from scanmend.restoration.history import with_history
from scanmend.restoration.marking import why_empty
from scanmend.restoration.opening import OpenedScan, open_frames
from scanmend.restoration.record import Record
from scanmend.restoration.request import Request
from scanmend.stages.detect import network


@dataclass(frozen=True, kw_only=True)
class Output:
    """What to write."""

    location: Location
    overwrite: bool = False
    record: bool = False  # and the exact mask
    preview: Location | None = None
    event: dict[str, Any] | None = None  # more fields for the record's event

    def companions(self) -> list[Location]:
        """The other files that may be written."""
        endings = (record.SUFFIX, *MASK_SUFFIXES) if self.record else ()
        beside = [self.location.with_name(self.location.name + ending) for ending in endings]
        return [*beside, *([self.preview] if self.preview else [])]


class Restoration(NamedTuple):
    """Its arrays can be read only inside a `spools_removed` context around the call.

    Of a stack they are those of the frame with the most damage, while the attributes of `layers` count all frames.
    """

    opened: OpenedScan
    layers: xr.Dataset
    workers: int
    record: Record | None = None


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
    """Run on Dask's present scheduler. A caller that has the inputs' `facts` or the `description` may hand them in."""
    started, inputs, description = record.now(), request.inputs(), description or describe(pipeline)
    _check_places(request, output, overwrite=True)
    facts = facts or {role: fixity.input_facts(path, hashed=output.record) for role, path in inputs.items()}
    agents = workers.working_agents()
    key = _resume_key(request, description, facts, agents)
    with (
        spools_removed(),
        noting() as warnings,
        working_on(output.location, inputs=inputs.values(), overwrite=output.overwrite, key=key) as work,
    ):
        _check_places(request, output, overwrite=work.overwrite)
        with _inputs_at_rest(request, facts), _folder_for_mask(work) as folder:
            applied, restored, mask = _apply(request, pipeline, output, folder)
            threads = _fitting_workers(request, applied, memory_limit, notify)
            with dask.config.set(num_workers=threads) if memory_limit else contextlib.nullcontext():
                write_stack(restored, work, pyramid=request.pyramid)
            opened, layers = applied.summary
            result = Restoration(opened, layers, threads)
            if output.record and mask:
                files = {"output": (output.location.name, work.staged_output()), "mask": (mask.name, mask)}
                made = record.make_record(
                    request,
                    opened,
                    restored.sizes,
                    layers,
                    event=record.make_event(started, warnings) | (output.event or {}),
                    agents=workers.merged(agents + workers.working_agents()),
                    pipeline=description,
                    inputs=facts,
                    outputs=files,
                )
                record.write_record(made, work.file(output.location.name + record.SUFFIX))
                result = result._replace(record=made)
            shown = output.preview and previews.reduced_views(opened.scan, opened.mask)
        work.publish([mask.name, output.location.name + record.SUFFIX] if output.record and mask else [])
        if output.preview and shown:
            after = (
                open_frame(output.location, opened.page or 1, record.place_of(opened, restored.sizes))
                if restored.sizes
                else open_scan(output.location)
            )
            previews.save_comparison(output.preview, shown, {"after": after})
    stale = output.location.with_name(output.location.name + record.SUFFIX)
    if not output.record and stale.is_local and Path(stale).exists():
        warn(f"{stale} is of the output that was replaced; --record renews it")
    return result


def plan_restoration(
    request: Request, pipeline: Pipeline, output: Output, *, memory_limit: int | None, notify: Callable[[str], None]
) -> Restoration:
    """All that `restore_file` does before it fills. Nothing is written beside the output."""
    _check_places(request, output, overwrite=True)
    with spools_removed(), scratch_folder() as folder:
        applied, restored, _ = _apply(request, pipeline, output, folder)
        tasks = sum(count_tasks(frame.data) for frame in restored.frames)
        opened, layers = applied.summary
    return Restoration(
        opened, layers.assign_attrs(tasks=tasks), _fitting_workers(request, applied, memory_limit, notify)
    )


def mebibytes(size: int) -> str:
    """Rounded up, so that the figure is enough as a limit."""
    return f"{-(-size // 2**20)} MiB"


@dataclass(frozen=True, eq=False)
class _Applied:
    request: Request
    frames: list[OpenedScan]
    applications: list[Application]

    @functools.cached_property
    def summary(self) -> tuple[OpenedScan, xr.Dataset]:
        """The frame with the most damage, and its layers. This needs all of each mask, and warns of an unlikely one."""
        pairs = zip(self.frames, self.applications, strict=True)
        worst, application = max(pairs, key=lambda pair: pair[1].counts["damaged_pixels"])
        if (share := application.counts["damaged_pixels"] / worst.mask.size) > 0.5:
            warn(f"{share:.0%} of the picture is masked; if the mask is the wrong way round, try --invert-mask")
        if not share and (cause := why_empty(self.request)):
            warn(f"the mask is empty, so nothing is filled: {cause}")
        sizes = {"frames": len(self.frames), "pixels": sum(frame.mask.size for frame in self.frames)}
        return worst, application.layers.assign_attrs(totals(self.applications) | sizes)


def _apply(request: Request, pipeline: Pipeline, output: Output, folder: Path) -> tuple[_Applied, Stack, Path | None]:
    """Also gives what to write, and the file of the exact mask if one is needed."""
    opened, mask = open_frames(request), None
    check_stack(output.location, opened.stack, pyramid=request.pyramid)
    if request.detect or output.record:
        opened, mask = save_mask(opened, folder / output.location.name)
        network.release()
    every = [apply_to_frame(pipeline, frame.scan, frame.mask, **frame.keywords) for frame in opened.frames]
    applied, damaged = _Applied(request, opened.frames, every), any(each.is_damaged for each in every)
    # The work on a scan of several parts begins before the rest of its mask is read, unless the mask looks wrong.
    if not damaged or any(
        len(each.work.plan.parts) == 1 or next(squares_of(each.damage)).share > 0.5 for each in every
    ):
        _ = applied.summary
    restored = [each.layers.restored for each in every]
    if request.xmp_history and damaged:
        restored = with_history(restored, output.location, request)
    return applied, opened.stack.with_frames(restored), mask


@contextlib.contextmanager
def _folder_for_mask(work: WorkFolder) -> Iterator[Path]:
    """In a local work folder, a cluster sees the mask, and a run that resumes need not detect again."""
    with contextlib.nullcontext(work.file("mask").parent) if work.output.is_local else scratch_folder() as folder:
        yield folder


def _check_places(request: Request, output: Output, *, overwrite: bool) -> None:
    if output.record and not output.location.is_local:
        raise InputError("--record needs an output on a file system, not a URL")
    if output.preview:
        previews.check_preview(output.preview, [output.location, *output.companions()[:-1]])
    for location in (output.location, *output.companions()):
        check_output(location, request.inputs().values(), overwrite=overwrite)


def _resume_key(request: Request, pipeline: dict[str, Any], facts: dict[str, Any], agents: list[dict[str, str]]) -> str:
    contents = {role: each.get("sha256") or [each["path"], each["stamp"]] for role, each in facts.items()}
    processors = sorted({each["processor"] for each in agents or [software.agents()]})  # a cluster may have none yet
    return json.dumps([software.signature(), processors, pipeline, contents, request.settings()])


@contextlib.contextmanager
def _inputs_at_rest(request: Request, facts: dict[str, Any]) -> Iterator[None]:
    """An input that was written to meanwhile is the cause of whatever else went wrong."""

    def check() -> None:
        for role, path in request.inputs().items():
            if fixity.has_changed(path, facts[role]["stamp"]):
                raise InputChanged(f"{path.name} changed while it was being restored")

    try:
        yield
    except Exception:
        with contextlib.suppress(OSError):
            check()
        raise
    check()


def _fitting_workers(request: Request, applied: _Applied, limit: int | None, notify: Callable[[str], None]) -> int:
    """As many as were asked for, or as fit the memory limit."""
    wanted = local_threads()
    if not limit:
        return wanted
    _, layers = applied.summary
    if (fitting := int((limit - layers.base_bytes) // layers.worker_bytes)) >= wanted:
        return wanted
    if fitting < 1:
        needed = mebibytes(layers.base_bytes + layers.worker_bytes)
        raise InputError(f"{request.master} needs {needed} of memory, more than the limit of {mebibytes(limit)}")
    notify(f"using {fitting} worker{'s' * (fitting > 1)} to stay within {mebibytes(limit)}")
    return fitting
