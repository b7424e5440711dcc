"""A scan that crashes the process fails by name, and the same run restores the others."""

import subprocess
import sys
from pathlib import Path

import pytest
from masters import logged, put, put_pair, results

from scanmend.archive import crashes
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.stopping import Stop
from scanmend.errors import InputError

# The reader of BMP files dies as a decoder in C does.
COMMAND = """
import ctypes, resource, sys
from scanmend.cli.main import program
from scanmend.io.formats import reading

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
(start,) = (start for start, read in reading.READERS.items() if read is reading.read_bmp)
reading.READERS[start] = lambda *_: ctypes.string_at(0)
sys.exit(program())
"""


@pytest.mark.skipif(crashes.START_METHOD != "fork", reason="only a fork inherits the broken reader")
@pytest.mark.parametrize("on_a_cluster", [False, True])
def test_a_crash_in_a_decoder_fails_that_scan_alone(request, on_a_cluster):
    for name in ("a.tif", "b.tif", "c.tif", "d.tif", "e.tif"):
        put_pair(name)
    for name in ("b", "d"):
        Path(f"in/{name}.tif").unlink()
        put(f"in/{name}.bmp", b"BM" + bytes(12) + b"\x28" + bytes(99))
    put("in/f.mask.png", Path("in/a.mask.png").read_bytes())
    Path("job.toml").write_text('pipeline = "fast"\n[cluster]\nscans_at_once = 2')
    flags = ["--scheduler", request.getfixturevalue("cluster").scheduler_address] if on_a_cluster else []
    words = [sys.executable, "-c", COMMAND, "archive", "in", "out", "--config", "job.toml", *flags]
    run = subprocess.run(words, capture_output=True, text=True, check=False)
    assert run.returncode == 1 and "5 scans: 2 failed" in run.stdout and results() == ["a.tif", "c.tif", "e.tif"]
    assert logged(run.stderr, "failed") == ["b.bmp", "d.bmp"] and "crashed (segmentation fault)" in run.stderr
    assert run.stderr.count("belongs to no scan") == 1
    assert "segmentation fault" in Path("out/scanmend-report/index.html").read_text()


def scripted(monkeypatch, *attempts):
    """Run a pass whose processes say these things and then crash, and return what the last one is told."""
    script = iter([*attempts, [crashes.Ending(True, None)]])
    states = []
    monkeypatch.setattr(crashes, "_attempt", lambda _, __, state: (states.append(state) or next(script), -11))
    assert crashes.surviving_crashes(None, Stop())
    return states[-1]


@pytest.mark.filterwarnings("ignore:the process crashed")
def test_a_scan_is_not_blamed_for_memory_that_an_earlier_one_damaged(monkeypatch):
    state = scripted(monkeypatch, ["a", Outcome("a", Status.FAILED), "b"], ["b", Outcome("b", Status.RESTORED), "c"])
    assert not state.causes and state.suspects == {"b", "c"} and list(state.outcomes) == ["a", "b"]


def test_a_crash_outside_any_scan_ends_the_run(monkeypatch):
    with pytest.raises(OSError, match="while no scan was in progress"):
        scripted(monkeypatch, [])


def test_a_spawned_process_hands_its_error_on(monkeypatch):
    """This is how the process starts on Windows and macOS."""
    import argparse
    import functools

    from scanmend.cli.archive import _one_pass

    monkeypatch.setattr(crashes, "START_METHOD", "spawn")
    with pytest.raises(InputError, match="cannot read the job file"):
        crashes.surviving_crashes(functools.partial(_one_pass, argparse.Namespace(config=Path("none.toml"))), Stop())
