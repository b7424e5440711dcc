"""What a huge scan costs the client and the scheduler, on a real Dask cluster on loopback.

    python benchmarks/cluster.py --gigapixels 100

The scan is grey and has no stored chunks. Its mask has a speck on each corner of every tile, so each window reaches
into its neighbours' chunks, and a scratch from edge to edge in every 64th row of chunks. The stage does nothing.
The scan is restored once without a break, and then once more with the client killed after 70% of the chunks.
"""

import argparse
import contextlib
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import distributed
import numpy as np
import psutil
import zarr

from scanmend.restoration.fixity import sha256

CHUNK = 1024
PIPELINE = """
from dataclasses import dataclass
from scanmend import Pipeline, stages

@dataclass(frozen=True, kw_only=True)
class Nothing(stages.Stage):
    gives = ("restored",)

    def run(self, window):
        return {"restored": window["image"]}

pipeline = Pipeline(Nothing())
"""
COMMAND = "-m scanmend restore scan.zarr --mask mask.zarr --pipeline nothing.py:pipeline -o out.zarr --scheduler"


class Run(NamedTuple):
    seconds: float
    first_chunk: float  # seconds until it was written
    client_gib: float
    client_cpu: float  # seconds, as are the next two
    scheduler_cpu: float
    workers_cpu: float
    tasks: int
    message: str

    @property
    def cpu(self):
        return self.client_cpu + self.scheduler_cpu + self.workers_cpu


def generate(folder, across):
    shape = (across * CHUNK,) * 2
    chunks = (CHUNK, CHUNK)
    zarr.create_array(folder / "scan.zarr", shape=shape, chunks=chunks, dtype=np.uint8, fill_value=128)
    mask = zarr.create_array(folder / "mask.zarr", shape=shape, chunks=chunks, dtype=bool)
    near_corner = (np.arange(CHUNK) + 3) % 512 < 6
    specks = near_corner[:, None] & near_corner
    stored = []
    for pattern in (specks, specks | (abs(np.arange(CHUNK) - 700) < 2)[:, None]):
        mask[:CHUNK, :CHUNK] = pattern
        stored.append((folder / "mask.zarr/c/0/0").read_bytes())
    for row in range(across):
        (folder / f"mask.zarr/c/{row}").mkdir(exist_ok=True)
        for column in range(across):
            (folder / f"mask.zarr/c/{row}/{column}").write_bytes(stored[row % 64 == 1])
    (folder / "nothing.py").write_text(PIPELINE)


@contextlib.contextmanager
def cluster(folder, workers):
    """Start a cluster, and give the scheduler's address and the processes with the scheduler first."""
    dask = [sys.executable, "-m", "dask"]
    file = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * workers]
    environment = os.environ | {"DASK_LOGGING__DISTRIBUTED": "error"}
    processes = [psutil.Popen([*dask, *command, *local], env=environment) for command in commands]
    try:
        with distributed.Client(scheduler_file=str(file), timeout=120) as client:
            client.wait_for_workers(workers)
            for run in (client.run, client.run_on_scheduler):  # a cluster imports only once, whatever it restores
                run(lambda: __import__("scanmend.restoration.restore") and None)
        yield json.loads(file.read_text())["address"], processes
    finally:
        for process in reversed(processes):
            process.kill()
            process.wait()


def counters(address, processes):
    with distributed.Client(address) as client:
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    scheduler, *workers = (sum(process.cpu_times()[:2]) for process in processes)
    return np.array([scheduler, sum(workers), tasks])


def idle_rate(scheduler, seconds):
    """Measure the share of a core that the scheduler takes with no task at all."""
    before = sum(scheduler.cpu_times()[:2])
    time.sleep(seconds)
    return (sum(scheduler.cpu_times()[:2]) - before) / seconds


def restore(folder, address, processes, kill_after=None):
    """Run the command and measure it. With `kill_after`, it is killed once so many chunks are written."""
    before = counters(address, processes)
    start = time.perf_counter()
    first = None
    process = subprocess.Popen([sys.executable, *COMMAND.split(), address], cwd=folder, stdout=subprocess.PIPE)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        if first is None or kill_after:
            with contextlib.suppress(FileNotFoundError):
                written = len(os.listdir(folder / ".out.zarr.partial/done"))  # noqa: PTH208 (paths are slow to make)
                first = first or (time.perf_counter() - start if written else None)
                if kill_after and written >= kill_after:
                    os.kill(process.pid, signal.SIGKILL)  # `process.kill` would reap it, and lose its usage
                time.sleep(written / 50_000)
        time.sleep(0.02)
    seconds = time.perf_counter() - start
    _, status, usage = ended
    if status and not kill_after:
        raise SystemExit("the run failed")
    scheduler, workers, tasks = counters(address, processes) - before
    gib = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    cpu = usage.ru_utime + usage.ru_stime
    return Run(seconds, first or seconds, gib, cpu, scheduler, workers, int(tasks), process.stdout.read().decode())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gigapixels", type=float, default=100)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--window-seconds", type=float, default=0.05, help="what a real pipeline takes for a window")
    parser.add_argument("--no-kill", action="store_true", help="only the run without a break")
    args = parser.parse_args()
    across = math.ceil(math.sqrt(args.gigapixels * 1e9) / CHUNK)
    with tempfile.TemporaryDirectory() as name, cluster(folder := Path(name), args.workers) as running:
        generate(folder, across)
        whole = restore(folder, *running)
        windows = int(whole.message.split(" windows")[0].split()[-1].replace(",", ""))
        hundred = windows * args.window_seconds / 100
        idle = idle_rate(running[1][0], min(whole.seconds / 4, 30))
        busy = whole.scheduler_cpu - idle * whole.seconds
        print(f"{across * CHUNK:,} pixels on a side, {across**2:,} chunks, {windows:,} windows, {whole.tasks:,} tasks")
        print(f"whole run: {whole.seconds:.1f} s, first chunk after {whole.first_chunk:.1f} s")
        print(
            f"client: {whole.client_gib:.2f} GiB, {whole.client_cpu:.1f} s of CPU; workers: {whole.workers_cpu:.1f} s"
        )
        print(
            f"scheduler: {whole.scheduler_cpu:.1f} s of CPU, and {idle:.1%} of a core when idle; "
            f"{1000 * busy / whole.tasks:.2f} ms a task, "
            f"{busy / hundred + idle:.1%} of the {hundred:.0f} s that 100 workers would take",
            flush=True,
        )
        if args.no_kill:
            return
        expected = sha256(folder / "out.zarr")
        shutil.rmtree(folder / "out.zarr")
        restore(folder, *running, kill_after=0.7 * across**2)
        if (folder / "out.zarr").exists():
            raise SystemExit("the run ended before it could be killed; use a larger scan")
        rest = restore(folder, *running)
        print(
            f"resumed: {rest.seconds:.1f} s, {rest.seconds / whole.seconds:.0%} of the whole time, "
            f"{rest.cpu / whole.cpu:.0%} of its CPU, client {rest.client_gib:.2f} GiB, "
            f"{'the same' if sha256(folder / 'out.zarr') == expected else 'OTHER'} bytes"
        )


if __name__ == "__main__":
    main()
