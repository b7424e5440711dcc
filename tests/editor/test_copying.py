"""The editor's fills follow the copy tool, a guide and a donor."""

from pathlib import Path

import numpy as np
import pytest
from editing import box, brush, editing, served
from masters import logged, put, record
from pictures import disc, error, landscape, reduced

from scanmend import open_scan, save_scan
from scanmend.editor.archive import ArchiveReview
from scanmend.io.storage.location import Location

SMALL_TILES = "from scanmend import *\npipeline = Pipeline(*get_pipeline({!r}).stages, tile=64)"
TWICE = np.tile(landscape(200, 700), (1, 2, 1))


def copy(stroke, right, down=0):
    return stroke | {"ink": "copy", "offset": [right, down]}


def saved(editor):
    shown = editor.preview()
    assert editor.run("save")["status"] == "done" and np.array_equal(open_scan("out.png"), shown)
    return shown


@pytest.mark.parametrize("name", ["default", "fast"])
@pytest.mark.parametrize(
    "stroke", [brush((490, 60), (540, 90), radius=14), box(440, 20, 600, 180)], ids=["thin", "thick"]
)
def test_a_copy_brings_what_lies_at_its_source_however_far(command, name, stroke):
    Path("own.py").write_text(SMALL_TILES.format(name))
    save_scan(TWICE, "scan.png")
    with editing(pipeline="own.py:pipeline") as editor:
        editor.act(copy(stroke, 700))
        assert error(saved(editor), TWICE, mask := editor.mask()) < 1 and mask[75, 515]
    assert command("replay", "out.png.record.json", "-o", "again.png")[0] == 0


@pytest.mark.parametrize(("source", "expected"), [(190, 180), (40, 40)], ids=["uneven light", "another colour"])
def test_a_copy_takes_the_light_of_its_new_place_but_keeps_its_colour(source, expected):
    save_scan(np.where(np.indices((80, 200, 3))[1] < 100, 180, source).astype(np.uint8), "scan.png")
    with editing() as editor:
        editor.act(copy(brush((50, 40), radius=20), 100))
        assert (editor.preview()[40, 50] == expected).all()


def test_later_strokes_decide_and_a_damaged_source_is_not_copied():
    save_scan(scan := np.where(disc(200, 1400, 6, (0.5, 0.75))[..., None], np.uint8(255), TWICE), "scan.png")
    with editing() as editor:
        editor.act(copy(box(330, 80, 370, 120), 300, 20), copy(box(330, 80, 370, 120), 700), brush((30, 30)))
        assert (saved(editor)[100, 350] == 255).all()
        editor.act(brush((1050, 100), radius=8), copy(brush((1390, 9)), 50))
        shown = saved(editor)
        assert shown[100, 350].max() < 220 and abs(shown[83, 333] / 1 - scan[83, 333]).max() < 2
        editor.act(box(330, 80, 370, 120), brush((1390, 9), radius=9, ink="erase"))
        assert not np.array_equal(saved(editor), shown) and "copies" not in record("out.png")["inputs"]
        for offset in ([0, 0], [1.5, 2], None):
            actions = [brush((5, 5), ink="copy", offset=offset)]
            assert editor.request("api/act", {"scan": editor.scan["id"], "actions": actions})[0] == 400
    assert not list(Path("out.png.edits").glob("copies-*"))


@pytest.mark.parametrize("role", ["guide", "donor"])
def test_the_preview_follows_a_guide_or_a_donor_as_save_does(role):
    truth = TWICE[:160, 40:600]
    save_scan(truth, "scan.png")
    save_scan(reduced(truth, 4) if role == "guide" else TWICE[:, :450] // 2, "other.png")
    with editing(pipeline="default", references={role: Location.of("other.png")}) as editor:
        editor.act(brush((100, 80), radius=20), box(10, 10, 60, 60, "protect"))
        assert error(editor.preview(), truth, editor.mask()) < (20 if role == "guide" else 2)
        editor.act(brush((530, 80), radius=12))
        saved(editor)
        assert role in record("out.png")["inputs"]
        save_scan(truth, "other.png", overwrite=True)
        assert "other.png has changed" in editor.run("save")["message"]


def test_a_review_keeps_the_jobs_guide_and_adds_its_copies(archive):
    scan = TWICE[:64, :256]
    for name, pixels in {"png": scan, "mask.png": disc(64, 256, 15), "guide.png": reduced(scan, 4)}.items():
        put(f"in/a.{name}", pixels)
    archive(job := 'pipeline = "fast"')
    with served(ArchiveReview(Location.of("out"))) as editor:
        assert np.array_equal(editor.preview(), open_scan("out/a.png"))
        editor.act(copy(brush((40, 30), radius=9), 160))
        shown = editor.preview()
        assert editor.run("approve")["status"] == "done"
    assert logged(archive(job)[1], "restored") == ["a.png"] and np.array_equal(open_scan("out/a.png"), shown)
    assert {"guide", "copies"} <= record("out/a.png")["inputs"].keys() and "1 unchanged" in archive(job)[1]
