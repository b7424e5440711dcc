import os
import shutil
import sys
from pathlib import Path

import pytest
from masters import damaged, put, put_pair, snapshot


@pytest.fixture
def restored(archive):
    put_pair("a.tif")
    put_pair("box/b.zarr", seed=1)
    assert archive('pipeline = "fast"')[0] == 0


def decay(path):
    """Flip a bit of a file, or of a store's largest file, and keep its size and time."""
    path = max([Path(path), *Path(path).rglob("*")], key=lambda each: each.is_file() and each.stat().st_size)
    before = path.stat()
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def faults(out):
    return sorted(line.replace(f"{Path.cwd()}{os.sep}", "").replace(os.sep, "/") for line in out.splitlines()[:-1])


def test_a_sound_archive_passes_anywhere_and_nothing_is_written(restored, command):
    shutil.move("out", "copy")
    before = snapshot(".")
    assert command("verify", "copy") == (0, "8 files checked: all are as recorded\n", "")
    assert snapshot(".") == before


def test_every_decayed_or_missing_file_is_named(restored, command):
    for name in ("in/a.tif", "in/box/b.mask.png", "out/box/b.zarr", "out/a.tif.mask.png"):
        decay(name)
    shutil.rmtree("in/box/b.zarr")
    Path("out/a.tif").unlink()
    status, out, _ = command("verify", "out")
    assert status == 1 and out.endswith("8 files checked: 6 faults\n")
    assert faults(out) == [
        "differs: the mask in/box/b.mask.png",
        "differs: the mask out/a.tif.mask.png",
        "differs: the master in/a.tif",
        "differs: the output out/box/b.zarr",
        "missing: the master in/box/b.zarr",
        "missing: the output out/a.tif",
    ]


def test_a_lost_or_damaged_record_is_named(restored, command):
    Path("out/a.tif.record.json").unlink()
    Path("out/box/b.zarr.record.json").write_text("{")
    status, out, _ = command("verify", "out")
    assert status == 1 and faults(out) == [
        "missing: the record out/a.tif.record.json",
        "unreadable: out/box/b.zarr.record.json is not a scanmend record",
    ]


def test_a_superseded_output_is_checked_without_its_master(restored, archive, command):
    put("in/a.tif", damaged(5), age=1800)
    archive('pipeline = "fast"')
    assert command("verify", "out")[:2] == (0, "10 files checked: all are as recorded\n")
    decay(next(Path("out/.scanmend/superseded").glob("*/a.tif")))
    status, out, _ = command("verify", "out")
    assert status == 1 and out.startswith("differs: the output") and "superseded" in out


def test_a_terminal_shows_progress(restored, command, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "/8" in command("verify", "out")[2]


@pytest.mark.parametrize(("place", "cause"), [("in", "there is no record"), ("nowhere", "is not a folder")])
def test_a_folder_without_records_does_not_pass(command, place, cause):
    put_pair("a.tif")
    status, _, err = command("verify", place)
    assert status == 2 and cause in err
