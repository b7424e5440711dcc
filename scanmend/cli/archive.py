"""Restore what is new in a folder tree into a mirrored tree, with a record of each scan and a report."""

import argparse
import dataclasses
import functools
import signal
import sys
import time
from datetime import datetime
from typing import TYPE_CHECKING, TextIO

from tqdm import tqdm

from scanmend.archive.durations import seconds
from scanmend.archive.stopping import Stop
from scanmend.cli import options
from scanmend.cli.display import announcing_compiles, plural, printable, progress_bar, saying_warnings
from scanmend.errors import InputError, first_line

if TYPE_CHECKING:
    from scanmend.archive.crashes import PassState
    from scanmend.archive.outcome import Outcome


def declare(parser: argparse.ArgumentParser) -> None:
    duration = options.checked(seconds)
    parser.add_argument(
        "source", type=options.location, metavar="SOURCE", help="the masters; nothing is ever written there"
    )
    parser.add_argument("destination", type=options.location, metavar="DESTINATION")
    parser.add_argument(
        "--config", type=options.local_path, metavar="JOB.toml", help="pipelines, masks, rules, formats, the cluster"
    )
    parser.add_argument("--every", type=duration, metavar="TIME", help="such as 6h: keep running, and start so often")
    parser.add_argument("--stop-after", type=duration, metavar="TIME", help="such as 8h: start no scan after that long")
    parser.add_argument("--dry-run", action="store_true", help="say what would be done, and why; write nothing")
    parser.add_argument("--redo", action="store_true", help="restore again what another version of scanmend made")
    options.declare_engine(parser)


def run(args: argparse.Namespace) -> int:
    import scanmend.archive.run  # noqa: F401  # once for all passes, which an upgrade meanwhile must not mix up
    from scanmend.archive.crashes import PassState, surviving_crashes

    if args.every == 0:
        raise InputError("--every must be longer than 0")
    stop = Stop()
    one_pass = functools.partial(_one_pass, args)
    first = True
    with stop.on_signals():
        while True:
            started = time.monotonic()
            stop.set_time_limit(args.stop_after)
            try:
                failed = surviving_crashes(one_pass, stop) if args.owns_process else one_pass(stop, PassState())
            except (InputError, OSError) as error:
                # A share that is gone for a night must not end the schedule, but a mistake at the start should.
                if not args.every or (first and not isinstance(error, OSError)):
                    raise
                failed = True
                _log(f"failed: {first_line(error)}", sys.stderr)
            if args.every and not args.dry_run:
                stop.sleep_until(started + args.every)
            if not args.every or args.dry_run or stop.signal:
                break
            first = False
    if stop.signal == signal.SIGINT:
        raise KeyboardInterrupt
    return int(failed)


def _one_pass(args: argparse.Namespace, stop: Stop, state: "PassState") -> bool:
    """Read the job file afresh, go through the source tree once, and return whether any scan failed."""
    from scanmend.archive.job import Job
    from scanmend.archive.job_file import read_job
    from scanmend.archive.outcome import Status
    from scanmend.archive.run import run_archive

    job = read_job(args.config) if args.config else Job()
    done = 0
    chosen = {name: getattr(args, name) for name in ("workers", "scheduler") if getattr(args, name)}
    job = dataclasses.replace(job, cluster=dataclasses.replace(job.cluster, **chosen))
    with progress_bar("scan") as progress, announcing_compiles(), saying_warnings():

        def log_outcome(outcome: "Outcome", total: int) -> None:
            nonlocal done
            done += 1
            if progress:
                progress(done, total)
            is_news = outcome.status != Status.UNCHANGED and outcome.name not in state.outcomes
            if is_news and (outcome.status != Status.TO_DO or args.dry_run):
                stream = sys.stderr if outcome.status == Status.FAILED else sys.stdout
                _log(f"{outcome.status}: {outcome.name}: {outcome.note}", stream)
                for warning in outcome.record["event"]["warnings"] if outcome.record else ():
                    _log(f"warning: {outcome.name}: {warning}", sys.stderr)

        tally = run_archive(
            args.source,
            args.destination,
            job,
            stop=stop,
            state=state,
            on_outcome=log_outcome,
            dry_run=args.dry_run,
            redo=args.redo,
        )
    counts = [f"{count:,} {status}" for status, count in tally.counts.items() if count]
    summary = f"{plural(done, 'scan')}{': ' if counts else ''}{', '.join(counts)}"
    summary += f"; {plural(tally.skipped, 'other file')} skipped" if tally.skipped else ""
    _log(summary + (f"; report in {tally.report}" if tally.report else ""), sys.stdout)
    return tally.counts[Status.FAILED] > 0


def _log(line: str, stream: TextIO) -> None:
    tqdm.write(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {printable(line)}", file=stream)
    stream.flush()
