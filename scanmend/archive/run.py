"""This module makes one pass over an archive, and restores the scans that are new or have changed."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path

from scanmend.archive import arrival
from scanmend.archive.crashes import PassState
from scanmend.archive.decay import LeftOutputs
from scanmend.archive.job import ClusterSettings, Job
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.output_folder import OutputFolder
from scanmend.archive.pairing import PlannedScan, take_inventory
from scanmend.archive.report.page import Report
from scanmend.archive.review_files import Reviews
from scanmend.archive.stopping import Stop
from scanmend.archive.tree import is_store
from scanmend.archive.updater import Updater
from scanmend.engine.sharing import shared_engine
from scanmend.errors import InputError, noting, warn
from scanmend.io.storage.location import Location

MOST_AT_ONCE = 8  # scans, unless the job says otherwise
LOOK_SECONDS = 10  # between looks at which files are open, and at least between rewrites of the report
CUT_OFF = "an earlier run was cut off while restoring it, so it goes last and alone"


@dataclass
class Summary:
    counts: dict[Status, int] = field(default_factory=lambda: dict.fromkeys(Status, 0))
    skipped: int = 0
    report: Path | None = None


def run_archive(
    source: Location,
    destination: Location,
    job: Job,
    *,
    stop: Stop,
    state: PassState,
    on_outcome: Callable[[Outcome, int], None],
    dry_run: bool = False,
    redo: bool = False,
) -> Summary:
    """Bring the destination up to date with the source, and write the report.

    `on_outcome` is called with each scan's outcome as soon as it is known, and with the total number of scans.
    """
    output_folder = OutputFolder(source, destination)
    if is_store(Path(source)):
        raise InputError(f"the source {source} is one Zarr store; give the folder that holds it")
    report = Report(Path(source), output_folder)
    with contextlib.nullcontext() if dry_run else output_folder.locked():
        unfinished = set() if dry_run else output_folder.recover()
        with noting(aloud=not state.crashes):
            inventory = take_inventory(Path(source), Path(destination), job)
            for kind, name in inventory.strays:
                warn(f"the {kind} {name} belongs to no scan")
                report.add_skipped(name, f"this {kind} belongs to no scan")
        for name, cause in inventory.skipped.items():
            report.add_skipped(name, cause)
        summary = Summary(skipped=len(inventory.skipped))
        total = len(inventory.items) + len(inventory.refused)
        begun = set[str]()

        def note(outcome: Outcome) -> None:
            summary.counts[outcome.status] += 1
            report.add(outcome)
            on_outcome(outcome, total)
            if outcome.status != Status.UNCHANGED or outcome.name in begun:
                state.tell(outcome)

        def begin(scan: PlannedScan) -> None:
            begun.add(scan.name)
            state.tell(scan.name)

        left = LeftOutputs(output_folder.root, inventory.items)
        updater = Updater(output_folder, Reviews(output_folder.root), left, dry_run, redo)
        fresh = list[PlannedScan]()
        interrupted = list[PlannedScan]()
        for refusal in inventory.refused:
            note(refusal)
        for item in inventory.items:
            if known := state.outcomes.get(item.name) or updater.outcome_by_stamps(item):
                note(known)
            elif item.name in state.causes:
                note(Outcome(item.name, Status.FAILED, state.causes[item.name]))
            elif item.name in state.suspects:
                interrupted.append(item)
                report.add(Outcome(item.name, Status.TO_DO, "it was in progress at a crash, so it goes last and alone"))
            elif item.output in unfinished:
                interrupted.append(item)
                report.add(Outcome(item.name, Status.TO_DO, CUT_OFF))
                warn(f"{item.name}: {CUT_OFF}")
            else:
                fresh.append(item)
                report.add(Outcome(item.name, Status.TO_DO, "its turn has not come yet"))
        cluster = ClusterSettings(scans_at_once=1) if dry_run else job.cluster
        next_report = time.monotonic() + LOOK_SECONDS
        with contextlib.closing(_process_all(updater, fresh, interrupted, cluster, stop, begin)) as outcomes:
            for outcome in outcomes:
                if outcome:
                    note(outcome)
                began = time.monotonic()
                if not dry_run and (outcome is None or (outcome.status != Status.TO_DO and began > next_report)):
                    report.write()
                    next_report = time.monotonic() + LOOK_SECONDS + 50 * (time.monotonic() - began)
        if not total:
            warn(f"there is no scan in {source}")
        elif not dry_run:  # a share that is not mounted must not empty the report
            output_folder.recover()
            summary.report = report.write()
    return summary


def _process_all(
    updater: Updater,
    fresh: list[PlannedScan],
    interrupted: list[PlannedScan],
    cluster: ClusterSettings,
    stop: Stop,
    begin: Callable[[PlannedScan], None],
) -> Generator[Outcome | None]:
    """Restore the scans and yield each outcome. None is yielded once, before the first interrupted scan.

    Scans that a crash or a kill left unfinished go last and one at a time, which shows the one that was to blame.
    """
    queues = deque(fresh), deque(interrupted)
    if any(queues) and not stop.is_due():
        with shared_engine(cluster.workers, cluster.scheduler, stop.is_overdue) as threads:
            at_once = cluster.scans_at_once or min(max(threads, 2), MOST_AT_ONCE)
            yield from _drain(updater, queues[0], at_once, stop, begin)
            if interrupted:
                yield None
                yield from _drain(updater, queues[1], 1, stop, begin)
    yield from (Outcome(item.name, Status.TO_DO, "the run ended before its turn") for left in queues for item in left)


def _drain(
    updater: Updater, waiting: deque[PlannedScan], at_once: int, stop: Stop, begin: Callable[[PlannedScan], None]
) -> Generator[Outcome]:
    """Take scans from the queue until it is empty or the run must stop, with up to `at_once` in progress."""
    running = set[Future[Outcome]]()
    next_look = -math.inf
    with ThreadPoolExecutor(at_once) as pool:
        while running or (waiting and not stop.is_due()):
            while waiting and len(running) < at_once and not stop.is_due():
                if time.monotonic() > next_look:
                    writing = arrival.open_for_writing()
                    next_look = time.monotonic() + LOOK_SECONDS
                begin(waiting[0])
                running.add(pool.submit(updater.process, waiting.popleft(), writing))
            finished, running = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in finished)
