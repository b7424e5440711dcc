"""One pass over an archive."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path

from scanmend.archive import arrival
from scanmend.archive.job import Cluster, Job
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.output_folder import OutputFolder
from scanmend.archive.pairing import PlannedScan, take_inventory
from scanmend.archive.report.page import Report
from scanmend.archive.stopping import Stop
from scanmend.archive.tree import is_store
from scanmend.archive.worker import Worker
from scanmend.engine.sharing import shared_engine
from scanmend.errors import InputError, warn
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
    tell: Callable[[Outcome, int], None],
    dry_run: bool = False,
    redo: bool = False,
) -> Summary:
    """`tell` hears of each scan as soon as its outcome is known, with the number of scans in all."""
    output_folder = OutputFolder(source, destination)
    if is_store(Path(source)):
        raise InputError(f"the source {source} is one Zarr store; give the folder that holds it")
    report = Report(Path(source), output_folder)
    with contextlib.nullcontext() if dry_run else output_folder.locked():
        unfinished = set() if dry_run else output_folder.recover()
        inventory = take_inventory(Path(source), Path(destination), job)
        for kind, name in inventory.strays:
            warn(f"the {kind} {name} belongs to no scan")
        summary, total = Summary(skipped=inventory.skipped), len(inventory.items) + len(inventory.refused)

        def note(outcome: Outcome) -> None:
            summary.counts[outcome.status] += 1
            report.add(outcome)
            tell(outcome, total)

        worker, fresh, suspects = Worker(output_folder, dry_run, redo), list[PlannedScan](), list[PlannedScan]()
        for outcome in inventory.refused:
            note(outcome)
        for item in inventory.items:
            if known := worker.unchanged_by_stamps(item):
                note(known)
            elif item.output in unfinished:
                suspects.append(item)
                report.add(Outcome(item.name, Status.TO_DO, CUT_OFF))
                warn(f"{item.name}: {CUT_OFF}")
            else:
                fresh.append(item)
                report.add(Outcome(item.name, Status.TO_DO, "its turn has not come yet"))
        cluster, next_report = Cluster(scans_at_once=1) if dry_run else job.cluster, time.monotonic() + LOOK_SECONDS
        with contextlib.closing(_process_all(worker, fresh, suspects, cluster, stop)) as outcomes:
            for news in outcomes:
                if news:
                    note(news)
                began = time.monotonic()
                if not dry_run and (news is None or (news.status != Status.TO_DO and began > next_report)):
                    report.write()
                    next_report = time.monotonic() + LOOK_SECONDS + 50 * (time.monotonic() - began)
        if not total:
            warn(f"there is no scan in {source}")
        elif not dry_run:  # a share that is not mounted must not empty the report
            output_folder.recover()
            summary.report = report.write()
    return summary


def _process_all(
    worker: Worker, fresh: list[PlannedScan], suspects: list[PlannedScan], cluster: Cluster, stop: Stop
) -> Generator[Outcome | None]:
    """Each outcome as it comes, and None before the suspects begin.

    They go last and alone, so that a scan which takes the process down cannot keep the others from their turn.
    """
    queues = deque(fresh), deque(suspects)
    if any(queues) and not stop.is_due():
        with shared_engine(cluster.workers, cluster.scheduler, stop.is_overdue) as threads:
            yield from _drain(worker, queues[0], cluster.scans_at_once or min(max(threads, 2), MOST_AT_ONCE), stop)
            if suspects:
                yield None
                yield from _drain(worker, queues[1], 1, stop)
    yield from (Outcome(item.name, Status.TO_DO, "the run ended before its turn") for left in queues for item in left)


def _drain(worker: Worker, waiting: deque[PlannedScan], at_once: int, stop: Stop) -> Generator[Outcome]:
    flying, next_look = set[Future[Outcome]](), -math.inf
    with ThreadPoolExecutor(at_once) as pool:
        while flying or (waiting and not stop.is_due()):
            while waiting and len(flying) < at_once and not stop.is_due():
                if time.monotonic() > next_look:
                    writing, next_look = arrival.open_for_writing(), time.monotonic() + LOOK_SECONDS
                flying.add(pool.submit(worker.process, waiting.popleft(), writing))
            landed, flying = wait(flying, timeout=0.5, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in landed)
