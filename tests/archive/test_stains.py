"""An archive lifts the stains that lie beside a scan, or that its job or a review gives."""

import csv
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from editing import box, brush, served
from masters import logged, put, record
from pictures import disc, page, stained
from PIL import Image

from scanmend import open_mask, open_scan, restore
from scanmend.editor.archive import ArchiveReview
from scanmend.io.storage.location import Location

JOB = 'pipeline = "fast"\n'
SCAN, STAINS = stained(page(80, 128), 22, centre=(0.5, 0.35))
HOLES = disc(80, 128, 4)
WIDER = STAINS | np.roll(STAINS, 5, axis=1)


def expected(holes=None, stains=STAINS):
    return restore(SCAN, holes, stains=stains, pipeline="fast")


def reported(name):
    text = Path("out/scanmend-report/index.html").read_text()
    scans = json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', text, re.DOTALL)[1])["scans"]
    return next(row for row in scans if row["name"] == name)


def reviewing():
    return served(ArchiveReview(Location.of("out")))


def approved(*actions):
    with reviewing() as editor:
        editor.act(*actions)
        shown = editor.preview()
        assert editor.run("approve")["status"] == "done" and editor.scan["approved"]
    return shown


def is_approved_as(shown, name="a.png"):
    return record(f"out/{name}")["event"]["review"]["approved"] and np.array_equal(open_scan(f"out/{name}"), shown)


@pytest.fixture(autouse=True)
def source():
    put("in/a.png", SCAN)
    put("in/a.stains.png", STAINS)


def test_stains_beside_a_scan_are_lifted_and_followed(archive, command):
    put("in/gone.stains.png", STAINS)
    status, out, err = archive(JOB)
    assert status == 0 and logged(out, "restored") == ["a.png"] and "stains lifted from" in out and "filled" not in out
    assert "the mask of stains gone.stains.png belongs to no scan" in err
    assert np.array_equal(open_scan("out/a.png"), expected()) and "1 unchanged" in archive(JOB)[1]
    put("in/a.mask.png", HOLES)
    put("in/a.stains.png", WIDER, age=3000)
    archive(JOB)
    assert np.array_equal(open_scan("out/a.png"), expected(HOLES, WIDER))
    put("out/a.png.stains.png", STAINS)
    assert "differs: the mask of stains" in "".join(command("verify", "out")[1:])
    Path("out/a.png.stains.png").unlink()
    assert "a.png.stains.png is missing" in archive(JOB, "--dry-run")[1]
    archive(JOB)
    Path("in/a.stains.png").unlink()
    assert "the mask of stains changed" in archive(JOB, "--dry-run")[1]
    archive(JOB)
    assert np.array_equal(open_scan("out/a.png"), expected(HOLES, None)) and not Path("out/a.png.stains.png").exists()


def test_decayed_stains_are_refused_and_superseded_ones_are_kept(archive):
    put("in/a.stains.png", Path("in/a.stains.png").read_bytes() + b"0")
    archive(JOB)
    put("in/a.png", SCAN[::-1], age=3000)
    archive(JOB)
    assert len(list(Path("out/.scanmend/superseded").glob("*/a.png.stains.png"))) == 1
    times = (path := Path("in/a.stains.png")).stat()
    path.write_bytes(path.read_bytes()[:-1] + b"1")
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "may have decayed" in archive(JOB)[2]


@pytest.mark.parametrize("key", ['stains = "given"', 'stain = "given/a.png"'])
def test_a_job_gives_stains(archive, key):
    Path("in/a.stains.png").unlink()
    put("given/a.png", STAINS)
    assert archive(JOB + key)[0] == 0 and np.array_equal(open_scan("out/a.png"), expected())
    assert "leave the s off the key" in archive('stains = "given/a.png"')[2]


def test_a_master_that_an_earlier_release_restored_is_not_taken_for_stains(archive):
    Path("in/a.stains.png").rename("in/b.png")
    put("holes.png", HOLES)
    archive(job := JOB + 'mask = "holes.png"')
    Path("in/b.png").rename("in/a.stains.png")
    for path in list(Path("out").glob("b.png*")):
        if path.suffix == ".json":
            path.write_text(path.read_text().replace("b.png", "a.stains.png"))
        path.rename(path.with_name(path.name.replace("b.png", "a.stains.png")))
    assert "2 unchanged" in archive(job)[1]


def test_the_report_does_not_call_lifting_a_fill(archive):
    put("in/b.png", SCAN)
    put("in/b.mask.png", STAINS)
    archive(JOB + '[[rules]]\nmatch = "b.png"\npipeline = "stain"')
    assert STAINS.mean() > 0.2 and np.array_equal(open_scan("out/b.png"), expected())
    for row in map(reported, ("a.png", "b.png")):
        assert (row["attention"], row["pixels"], row["lifted"], len(row["repairs"])) == ([], 0, STAINS.sum(), 1)
        assert np.array_equal(np.array(Image.open(f"out/scanmend-report/{row['pictures']}/0-mask.png")) > 0, STAINS)
    for row in csv.DictReader(Path("out/scanmend-report/scans.csv").read_text().splitlines()):
        assert row["filled_share"] == "0"


def test_a_preview_shows_the_stains(command):
    command("restore", "in/a.png", "--stains", "in/a.stains.png", "-o", "b.png", "--preview", "preview.png")
    panel = np.array(Image.open("preview.png"))[18:, 132:260]
    assert np.array_equal((panel != SCAN // 2 + 64).any(axis=2), STAINS)


def test_corrected_stains_follow_the_master_and_take_the_place_of_the_jobs(archive, command):
    archive(JOB)
    with reviewing() as editor:
        assert np.array_equal(editor.preview(), open_scan("out/a.png")) and np.array_equal(editor.stains(), STAINS)
    shown = approved(box(60, 20, 100, 60, "stain"), brush((64, 40)))
    assert "1 restored" in archive(JOB)[1] and is_approved_as(shown)
    assert reported("a.png")["stains"] == "Corrected in the editor"
    put("in/a.stains.png", WIDER, age=3000)
    assert "1 unchanged" in archive(JOB)[1]
    shown = approved({"do": "undo"}, {"do": "undo"})
    assert "1 restored" in archive(JOB)[1] and is_approved_as(shown) and np.array_equal(shown, expected())
    shown = approved(box(0, 0, 128, 80, "unstain"))
    assert archive(JOB)[2] == "" and is_approved_as(shown) and np.array_equal(shown, SCAN)
    shown = approved(box(60, 20, 100, 60, "stain"))
    Path("in/a.png").rename("in/b.png")
    assert logged(archive(JOB)[1], "restored") == ["b.png"] and is_approved_as(shown, "b.png")
    Path("out").rename("moved")
    assert command("replay", "moved/b.png.record.json", "-o", "again.png")[0] == 0


def test_correcting_only_the_damage_leaves_the_stains_to_the_job(archive):
    archive(JOB)
    shown = approved(brush((64, 40)), brush((82, 40), ink="erase"))
    assert "1 restored" in archive(JOB)[1] and is_approved_as(shown)
    put("in/a.stains.png", WIDER, age=3000)
    assert "1 restored" in archive(JOB)[1] and np.array_equal(open_mask("out/a.png.stains.png"), WIDER)
    with reviewing() as editor:  # the eraser's stroke now lies on a stain, which the run has lifted
        assert not editor.scan["saved"] and not editor.scan["approved"]
    shown = approved()
    assert "1 restored" in archive(JOB)[1] and is_approved_as(shown)
