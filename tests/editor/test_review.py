"""A user corrects and approves the scans of an archive in the editor."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from editing import box, brush, served
from masters import MASK, damaged, logged, put, put_pair, record, snapshot

from scanmend import open_mask, open_scan
from scanmend.editor.archive import ArchiveReview
from scanmend.io.storage.location import Location

JOB = 'pipeline = "fast"\n'


def reviewing():
    return served(ArchiveReview(Location.of("out")))


@pytest.fixture
def restored(archive):
    put_pair("a.tif")
    put_pair("more/b.tif", seed=1)
    archive(JOB)


def test_the_next_run_uses_the_corrections_and_records_the_review(restored, archive, command):
    source = snapshot("in")
    untouched = record("out/more/b.tif")["event"]["identifier"]
    with reviewing() as editor:
        assert np.array_equal(editor.mask(), MASK) and np.array_equal(editor.preview(), open_scan("out/a.tif").values)
        editor.act(brush((50, 10)), box(0, 0, 10, 48, "erase"), box(40, 40, 64, 48, "protect"))
        editor.act({"do": "seed", "seed": 3})
        shown = editor.preview()
        mask = editor.mask()
        earlier = editor.scan["id"]
        assert editor.run("approve").items() >= {"status": "done", "label": "Saving"}.items()
        assert editor.ask("open", {"number": 1})["scan"]["name"] == "more/b.tif"
        assert editor.request("api/act", {"scan": earlier, "actions": [brush((5, 5))]})[0] == 409
        editor.run("approve")
        assert [each["approved"] for each in editor.ask("scans")] == [True, True]
    assert logged(archive(JOB)[1], "restored") == ["a.tif"]
    assert np.array_equal(open_scan("out/a.tif").values, shown)
    assert np.array_equal(open_mask("out/a.tif.mask.png").values, mask)
    events = [record(name)["event"] for name in ("out/a.tif", "out/more/b.tif")]
    assert [(each["review"]["approved"], each["review"]["corrected"]) for each in events] == [(1, 1), (1, 0)]
    assert events[1]["identifier"] == untouched and record("out/a.tif")["settings"]["seed"] == 3
    assert "2 unchanged" in archive(JOB)[1] and snapshot("in") == source
    assert command("replay", "out/a.tif.record.json", "-o", "again.tif")[0] == 0
    assert Path("again.tif").read_bytes() == Path("out/a.tif").read_bytes()


def test_corrections_count_once_saved_and_can_be_undone_after_a_run(restored, archive):
    with reviewing() as editor:
        editor.act(box(0, 0, 30, 48, "erase"))
        assert "2 unchanged" in archive(JOB)[1]
        editor.run("save")
    assert "1 restored" in archive(JOB)[1] and not record("out/a.tif")["event"]["review"]["approved"]
    with reviewing() as editor:
        editor.run("approve")
        assert "2 unchanged" in archive(JOB)[1] and record("out/a.tif")["event"]["review"]["approved"]
        editor.act({"do": "undo"})
        assert np.array_equal(editor.mask(), MASK)
        editor.run("save")
    assert "1 restored" in archive(JOB)[1] and np.array_equal(open_mask("out/a.tif.mask.png").values, MASK)
    shutil.rmtree("out/.scanmend/review")
    assert "1 restored" in archive(JOB)[1] and "review" not in record("out/a.tif")["event"]


def test_a_review_does_not_pass_to_what_nobody_has_seen(restored, archive):
    with reviewing() as editor:
        editor.act(brush((50, 10)))
        editor.run("approve")
        editor.ask("open", {"number": 1})
        editor.run("approve")
        put("in/a.tif", damaged(seed=5))
        assert "has changed since it was restored" in editor.ask("open", {"number": 0})["fault"]
    for expected in ("2 restored", "2 unchanged"):
        assert expected in archive(JOB + "seed = 1")[1]
        assert not any("review" in record(name)["event"] for name in ("out/a.tif", "out/more/b.tif"))
    with reviewing() as editor:
        assert np.array_equal(editor.mask(), MASK) and not editor.scan["approved"]


def test_looking_leaves_nothing_and_a_damaged_review_fails_its_scan_alone(restored, archive):
    with reviewing() as editor:
        editor.ask("open", {"number": 1})
        editor.run("approve")
    (review,) = (path for path in Path("out/.scanmend/review").rglob("*") if path.is_file())
    review.write_text(review.read_text().replace('"mask": null', '"mask": "../elsewhere.png"'))
    status, out, err = archive(JOB)
    assert status == 1 and "1 failed, 1 unchanged" in out and "its mask is missing or wrong" in err


def test_a_renamed_master_that_is_then_deleted_is_listed_as_missing(restored, archive):
    with reviewing() as editor:
        editor.run("approve")
    for suffix in (".tif", ".mask.png"):
        Path(f"in/a{suffix}").rename(f"in/c{suffix}")
    archive(JOB)
    Path("in/c.tif").unlink()
    with reviewing() as editor:
        assert [each["obstacle"] for each in editor.ask("scans")] == ["master missing", "master missing", ""]


def test_a_soft_mask_and_the_jobs_own_pipeline_are_kept(archive):
    put("in/a.tif", damaged())
    put("in/a.mask.png", MASK * np.uint8(128))
    job = 'soft_mask = true\npipeline = [{ stage = "SteeredDiffusion", layer = "image", rounds = 1 }]'
    archive(job)
    with reviewing() as editor:
        assert editor.act(brush((50, 10)))["pipeline"] == "as in the job"
        shown = editor.preview()
        editor.run("approve")
    assert "1 restored" in archive(job)[1] and np.array_equal(open_scan("out/a.tif").values, shown)
    assert len(np.unique(open_mask("out/a.tif.mask.tif", soft=True))) == 3


def test_a_stack_says_that_it_cannot_be_reviewed(archive):
    put_pair("a.tif")
    tifffile.imwrite("in/a.tif", np.stack([damaged(), damaged(1)]), photometric="rgb")
    put("in/a.tif", Path("in/a.tif").read_bytes())
    archive(JOB)
    with reviewing() as editor:
        assert "is a stack" in editor.ask("state")["fault"]
