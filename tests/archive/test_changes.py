"""A second run redoes what has changed, and leaves the rest alone."""

import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from masters import MASK, TRAPPED, damaged, logged, put, put_pair, record, results, snapshot

from scanmend import open_scan
from scanmend.restoration import fixity


@pytest.fixture
def done(archive):
    put_pair("a.tif")
    put_pair("b.png", seed=1)
    assert archive()[0] == 0


def test_with_nothing_to_do_no_scan_is_read(archive, done, monkeypatch):
    before = {name: facts for name, facts in snapshot("out").items() if ".tif" in name or ".png" in name}
    monkeypatch.setattr(fixity, "listing", None)
    status, out, _ = archive()
    assert status == 0 and "2 scans: 2 unchanged" in out and before.items() <= snapshot("out").items()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda: put("in/a.tif", damaged(5)), "the scan changed"),
        (lambda: put("in/a.mask.png", MASK | MASK[::-1]), "the mask changed"),
        (lambda: 'pipeline = "fast"', "the pipeline changed"),
        (lambda: "seed = 1", "the settings changed"),
        (lambda: Path("out/a.tif").unlink(), "a.tif is missing"),
        (lambda: Path("out/a.tif.mask.png").unlink(), "a.tif.mask.png is missing"),
    ],
)
def test_only_what_changed_is_redone(archive, done, change, reason):
    first = record("out/a.tif")["event"]["identifier"]
    job = f'[[rules]]\nmatch = "a.*"\n{change() or ""}'
    before = snapshot("out")
    assert f"to do: a.tif: {reason}" in archive(job, "--dry-run")[1] and snapshot("out") == before
    status, out, _ = archive(job)
    assert status == 0 and logged(out, "restored") == ["a.tif"] and record("out/a.tif")["event"]["replaces"] == first
    assert "2 unchanged" in archive(job)[1] and len(list(Path("out/scanmend-report/pictures").iterdir())) == 2


def test_editing_an_own_stage_is_a_change(archive):
    put_pair("a.tif")
    for text, expected in ((TRAPPED, "1 restored"), (TRAPPED, "1 unchanged"), (TRAPPED + "# edit", "1 restored")):
        Path("mine.py").write_text(text)
        assert expected in archive('pipeline = "mine.py:pipeline"')[1]


def test_copied_trees_and_a_deleted_report_cost_no_restoration(archive, done, monkeypatch):
    for folder in ("in", "out"):
        shutil.copytree(Path(folder).rename("old"), folder, copy_function=shutil.copy)
        shutil.rmtree("old")
    for extra in ("scanmend-report", ".scanmend"):
        shutil.rmtree(f"out/{extra}")
    assert "2 unchanged" in archive()[1] and len(list(Path("out/scanmend-report").rglob("0-after.jpg"))) == 2
    monkeypatch.setattr(fixity, "listing", None)
    assert "2 unchanged" in archive()[1]


@pytest.mark.parametrize("name", ["a.tif", "a.tif.mask.png", "a.tif.record.json"])
@pytest.mark.parametrize("edited", [False, True])
def test_what_somebody_else_wrote_is_never_replaced(archive, name, edited):
    put_pair("a.tif")
    if edited:
        archive()
        put("in/a.tif", damaged(3))
    put(f"out/{name}", b"by hand")
    status, _, err = archive()
    assert status == 1 and name in err and Path(f"out/{name}").read_bytes() == b"by hand"


def test_another_masters_restoration_is_not_replaced(command, done):
    put("other/a.tif", damaged(9))
    put("other/a.mask.png", MASK)
    status, _, err = command("archive", "other", "out")
    assert status == 1 and "restoration of another master" in err


def test_a_foreign_report_is_not_replaced(archive):
    put_pair("a.tif")
    put("out/scanmend-report/index.html", b"by hand")
    assert archive()[0] == 2 and Path("out/scanmend-report/index.html").read_bytes() == b"by hand"


def test_a_dry_run_makes_no_destination(archive):
    put_pair("a.tif")
    status, out, _ = archive(None, "--dry-run")
    assert status == 0 and "to do: a.tif: it is new" in out and not Path("out").exists()


def test_files_that_are_being_copied_in_wait(archive):
    for name in ("growing.png", "stalled.png", "whole.png"):
        put_pair(name)
    data = Path("in/whole.png").read_bytes()
    stop = threading.Event()
    put("in/stalled.png", data[:900], age=20)

    def copy():
        while not stop.wait(0.05):
            Path("in/growing.png").write_bytes(data)

    copier = threading.Thread(target=copy)
    copier.start()
    time.sleep(0.2)
    status, out, _ = archive()
    stop.set()
    copier.join()
    assert status == 0 and logged(out, "waiting") == ["growing.png", "stalled.png"] and results() == ["whole.png"]
    for name in ("growing.png", "stalled.png"):
        put(f"in/{name}", data)
    assert logged(archive('settle = "2h"')[1], "waiting") == ["growing.png", "stalled.png"]
    assert logged(archive()[1], "restored") == ["growing.png", "stalled.png"]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="only Linux tells which files are open")
def test_a_file_that_is_open_for_writing_waits(archive):
    put_pair("a.tif")
    with Path("in/a.tif").open("ab"):
        assert "waiting: a.tif: a.tif is open for writing" in archive()[1]


def test_a_scan_that_changes_midway_is_not_published(archive):
    put_pair("a.tif")
    Path("mine.py").write_text(TRAPPED)
    Path("trap").write_text("os.utime('in/a.tif', (1e9, 1e9))")
    assert logged(archive('pipeline = "mine.py:pipeline"')[1], "waiting") == ["a.tif"] and not results()
    assert archive('pipeline = "mine.py:pipeline"')[0] == 0
    assert np.array_equal(open_scan("out/a.tif").values[~MASK], damaged()[~MASK])


def test_a_master_of_the_same_name_does_not_replace_the_restoration_of_one_that_is_offline(command, done):
    Path("in").rename("unplugged")
    put("other/a.tif", damaged(9))
    put("other/a.mask.png", MASK)
    status, _, err = command("archive", "other", "out")
    assert status == 1 and "restoration of another master" in err


def test_the_restoration_of_a_master_that_was_overwritten_is_kept(archive, done):
    before = Path("out/a.tif").read_bytes()
    put("in/a.tif", damaged(9))
    assert "earlier master is kept in" in archive()[1] and Path("out/a.tif").read_bytes() != before
    (kept,) = Path("out/.scanmend/superseded").glob("*/a.tif")
    assert kept.read_bytes() == before and len(list(kept.parent.iterdir())) == 3
