"""Resuming, memory limits, a real cluster and object storage. All servers listen on loopback."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from pictures import damage, scene

from scanmend import InputError, open_scan, save_scan
from scanmend.io.storage.chunks import ChunkFiles

# A stage that counts its runs in the file `runs`, and on its twelfth sends its process the signal in the file `trap`.
PIPELINE = """
import os, pathlib
from dataclasses import dataclass
from scanmend import Pipeline, stages

@dataclass(frozen=True, kw_only=True)
class Counted(stages.SteeredDiffusion):
    def run(self, window):
        with open("runs", "a") as file:
            file.write(".")
        trap = pathlib.Path("trap")
        if os.path.getsize("runs") >= 12 and trap.exists():
            number = int(trap.read_text())
            trap.unlink()
            os.kill(os.getpid(), number)
        return super().run(window)

pipeline = Pipeline(Counted(layer="image"), tile=256)
"""
WORDS = ["restore", "scan.zarr", "--mask", "mask.zarr", "--pipeline", "mine.py:pipeline", "--workers", "1"]


@pytest.fixture(autouse=True)
def unbroken(tmp_path, monkeypatch, command):
    """The files of a run that nothing disturbed, which took 16 windows."""
    monkeypatch.chdir(tmp_path)
    mask = np.tile(np.pad(damage(64, 64), 96), (4, 4))
    save_scan(da.from_array(scene(1024, 1024), 256), "scan.zarr")
    save_scan(da.from_array(mask, 256), "mask.zarr")
    Path("mine.py").write_text(PIPELINE)
    assert command(*WORDS, "-o", "unbroken.zarr")[0] == 0 and runs() == 16
    return contents("unbroken.zarr")


def runs():
    count = Path("runs").stat().st_size
    Path("runs").unlink()
    return count


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def interrupt(how, *words):
    Path("trap").write_text(str(int(how)))
    default = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731 (background jobs ignore it)
    process = subprocess.run([sys.executable, "-m", "scanmend", *WORDS, "-o", "out.zarr", *words], preexec_fn=default)
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    runs()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes_to_the_same_bytes(command, unbroken, how):
    interrupt(how)
    for unfinished in ("out.zarr", ".out.zarr.partial/store", ".out.zarr.partial/store/image"):
        with pytest.raises(InputError):
            open_scan(unfinished)
    min(Path(".out.zarr.partial/store").rglob("c/*/*/*")).write_bytes(b"")  # as after a power cut
    assert command(*WORDS, "-o", "out.zarr")[0] == 0
    assert runs() < 10 and contents("out.zarr") == unbroken and not Path(".out.zarr.partial").exists()


@pytest.mark.parametrize("change", ["nothing", "seed", "scan", "code"])
def test_after_a_full_disk_the_old_output_stays_and_stale_work_is_dropped(command, unbroken, monkeypatch, change):
    save_scan(scene(), "out.zarr")
    store, written = ChunkFiles.store, []

    def fill_up(self, rect, data):
        written.append(rect)
        store(self, rect, data if len(written) < 10 else data[:9])
        if len(written) >= 10:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(ChunkFiles, "store", fill_up)
        status, _, err = command(*WORDS, "-o", "out.zarr", "--overwrite")
    assert status == 1 and "No space left" in err and runs() and np.array_equal(open_scan("out.zarr"), scene())
    if change == "scan":
        Path("scan.zarr/image/c/0/0/0").write_bytes(Path("scan.zarr/image/c/0/0/0").read_bytes())
    elif change == "code":
        Path("mine.py").write_text(PIPELINE + "# edited\n")
    assert command(*WORDS, "-o", "out.zarr", "--overwrite", "--seed", int(change == "seed"))[0] == 0
    assert runs() == (7 if change == "nothing" else 16) and contents("out.zarr") == unbroken


@pytest.mark.parametrize(("role", "changed"), [("guide", False), ("guide", True), ("donor", True)])
@pytest.mark.filterwarnings("ignore:the donor")
def test_work_is_kept_only_for_the_same_guide_or_donor(command, monkeypatch, role, changed):
    store, words = ChunkFiles.store, [*WORDS, f"--{role}", "other.png", "-o", "out.zarr"]

    def fill_up(self, rect, data):
        if Path("runs").stat().st_size > 8:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        store(self, rect, data)

    save_scan(scene(32, 32), "other.png")
    with monkeypatch.context() as patch:
        patch.setattr(ChunkFiles, "store", fill_up)
        assert command(*words)[0] == 1 and runs()
    if changed:
        save_scan(scene(32, 32, seed=1), "other.png", overwrite=True)
    assert command(*words)[0] == 0 and (runs() == 16) == changed


def test_dry_run_and_memory_limit(command):
    status, out, _ = command(*WORDS, "-o", "out.zarr", "--dry-run")
    assert status == 0 and "windows: 16\n" in out and "tasks: " in out and "damage: " in out
    needed = int(out.split("memory: ")[1].split()[0])
    status, _, err = command(*WORDS, "-o", "out.zarr", "--memory-limit", f"{needed - 1}MiB")
    assert status == 2 and f"needs {needed} MiB" in err
    assert not Path("runs").exists() and not list(Path().glob("*out.zarr*"))
    status, _, err = command(*WORDS, "-o", "out.zarr", "--memory-limit", f"{needed}MiB", "--workers", 4)
    assert status == 0 and "using 1 worker " in err


def test_a_real_cluster_gives_the_same_bytes_though_a_worker_is_killed(command, unbroken):
    dask, local = (
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--scheduler-file", "s.json", "--no-dashboard"],
    )
    local += ["--dashboard-address", "127.0.0.1:0"]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *local])]
    processes += [subprocess.Popen([*dask, "worker", "--no-nanny", "--nthreads", "1", *local]) for _ in range(2)]
    try:
        for _ in range(600):
            if Path("s.json").exists() and Path("s.json").read_text().endswith("}"):
                break
            time.sleep(0.1)
        Path("trap").write_text(str(int(signal.SIGKILL)))
        assert (
            command(*WORDS, "-o", "out.zarr", "--scheduler", json.loads(Path("s.json").read_text())["address"])[0] == 0
        )
        assert -signal.SIGKILL in [process.poll() for process in processes] and contents("out.zarr") == unbroken
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_zarr_on_object_storage(command, unbroken, monkeypatch):
    import fsspec
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        settings = {
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "key": "test",
            "secret": "test",
        }
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setitem(fsspec.config.conf, "s3", settings)
        bucket = fsspec.filesystem("s3")
        bucket.mkdir("scans")
        save_scan(open_scan("scan.zarr"), "s3://scans/in.zarr")
        words = ["restore", "s3://scans/in.zarr", *WORDS[2:], "-o"]
        assert command(*words, "s3://scans/out.zarr")[0] == 0
        assert command(*words, "s3://scans/out.zarr")[0] == command(*words, "s3://scans/in.zarr", "--overwrite")[0] == 2
        assert command(*words, "s3://scans/out.zarr", "--overwrite")[0] == 0
        assert np.array_equal(open_scan("s3://scans/out.zarr"), open_scan("unbroken.zarr"))
        assert sorted(bucket.ls("scans", refresh=True)) == ["scans/in.zarr", "scans/out.zarr"]
    finally:
        server.stop()
