"""An unattended run copes with kills, signals, locks, schedules and a cluster."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from masters import MASK, TRAPPED, damaged, logged, put, put_pair, record, results

import scanmend
from scanmend.archive.updater import Updater
from scanmend.io.storage import files

JOB = 'pipeline = "mine.py:pipeline"\n[cluster]\nscans_at_once = 1'
NAMES = ["a.tif", "b.tif", "c.tif", "d.tif"]


@pytest.fixture(autouse=True)
def four_scans(in_a_new_folder):
    for seed, name in enumerate(NAMES):
        put_pair(name, seed)
    Path("mine.py").write_text(TRAPPED)
    Path("job.toml").write_text(JOB)


@pytest.fixture
def start():
    """Start the command as a process of its own."""
    started = []

    def run(*words):
        whole = [sys.executable, "-m", "scanmend", "archive", "in", "out", "--config", "job.toml", *words]
        started.append(subprocess.Popen(whole, stdout=subprocess.PIPE, text=True))
        return started[-1]

    yield run
    for process in started:
        with process:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_second_run_keeps_out_and_a_killed_one_loses_only_the_scan_in_flight(archive, start):
    Path("trap").write_text("\nopen('stuck', 'w'); time.sleep(300)")
    first = start()
    wait_for(Path("stuck").exists)
    status, _, err = archive(JOB)
    assert status == 1 and "another run is working on out" in err
    first.kill()
    first.wait()
    assert results() == ["a.tif"] and not Path("out/b.tif").exists()
    status, out, err = archive(JOB)
    assert "b.tif: an earlier run was cut off" in err
    assert status == 0 and [line.split(": ")[1] for line in out.splitlines()[:-1]] == ["c.tif", "d.tif", "b.tif"]
    assert results() == NAMES and not list(Path("out/.scanmend/work").iterdir())


@pytest.mark.parametrize("moved", ["a.tif", "a.tif.mask.png", "a.tif.record.json"])
def test_a_run_cut_off_between_two_moves_is_finished_by_the_next(archive, monkeypatch, moved):
    archive(JOB)
    put("in/a.mask.png", MASK | MASK[::-1])
    publish = files.replace

    def fail(new, path, aside):
        if path == Path("out", moved).absolute():
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        publish(new, path, aside)

    with monkeypatch.context() as patch:
        patch.setattr(files, "replace", fail)
        assert archive(JOB)[0] == 1
    status, out, _ = archive(JOB)
    assert status == 0 and "4 unchanged" in out and record("out/a.tif")["damage"]["pixels"] > MASK.sum()


def test_sigterm_stops_cleanly(archive, start):
    """The second scan outlasts the grace period, so it is abandoned."""
    Path("trap").write_text(f"\nos.kill(os.getpid(), {int(signal.SIGTERM)}); time.sleep(4.5)")
    process = start("--every", "1h")
    assert "4 scans: 3 to do, 1 restored" in process.communicate()[0] and process.returncode == 0
    assert results() == ["a.tif"] and Path("out/scanmend-report/index.html").exists()
    assert not list(Path("out/.scanmend/work").iterdir())
    assert logged(archive(JOB)[1], "restored") == NAMES[1:]


def test_every_takes_up_new_scans_until_it_is_stopped(start):
    process = start("--every", "0.5s")
    wait_for(lambda: results() == NAMES)
    put_pair("e.tif")
    wait_for(lambda: "e.tif" in results())
    process.terminate()
    assert logged(process.communicate()[0], "restored") == [*NAMES, "e.tif"] and process.returncode == 0


def test_stop_after_finishes_the_scan_in_flight_and_starts_no_other(archive):
    Path("trap").write_text("time.sleep(3)")
    status, out, _ = archive(JOB, "--stop-after", "3s")
    assert status == 0 and "3 to do, 1 restored" in out and results() == ["a.tif"]


def test_a_stage_that_raises_fails_its_scan_alone(archive):
    Path("trap").write_text("\n1 / 0")
    status, _, err = archive(JOB)
    assert status == 1 and "failed: b.tif: ZeroDivisionError" in err and len(results()) == 3


def test_scans_share_one_client_with_a_bounded_number_in_flight(archive, cluster, monkeypatch):
    import distributed

    process = Updater.process
    flying = set()
    counts = []
    clients = set()

    def counted(self, item, writing):
        flying.add(item.name)
        clients.add(distributed.default_client().id)
        outcome = process(self, item, writing)
        counts.append(len(flying))
        flying.remove(item.name)
        return outcome

    monkeypatch.setattr(Updater, "process", counted)
    put("in/d.mask.png", np.ones_like(MASK))
    with distributed.Client(cluster, set_as_default=False) as watcher, distributed.get_task_stream(watcher) as stream:
        status, _, err = archive(f'[cluster]\nscheduler = "{cluster.scheduler_address}"\nscans_at_once = 2')
    assert status == 1 and logged(err, "failed") == ["d.tif"] and max(counts) == 2 and len(clients) == 1
    assert any("windows-" in str(task["key"]) for task in stream.data)
    assert np.array_equal(scanmend.open_scan("out/b.tif"), scanmend.restore(damaged(1), MASK))
