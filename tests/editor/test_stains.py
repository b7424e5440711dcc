"""The editor lifts painted stains before it fills, and shows what Save writes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from editing import box, brush, editing, started
from masters import record
from pictures import disc, error, page, stained
from PIL import Image

from scanmend import open_mask, open_scan, restore, save_scan

CLEAN = page(160, 600)
SCAN, STAINS = stained(CLEAN, 40, centre=(0.5, 0.85))  # which lies across two of the editor's tiles
AROUND = box(456, 26, 564, 134, "stain")
HOLE = brush((500, 80), radius=5)


def drop(x, y):
    return {"do": "drop", "x": x, "y": y, "reach": 2}


def saved(editor, output="out.png"):
    shown = editor.preview()
    assert editor.run("save")["status"] == "done" and editor.scan["saved"]
    assert np.array_equal(open_scan(output).values, shown)
    return shown


def warnings(editor):
    return " ".join(editor.ask("state")["warnings"])


@pytest.fixture(autouse=True)
def files():
    save_scan(SCAN, "scan.png")
    save_scan(STAINS, "stains.png")


def test_stains_are_lifted_before_the_holes_are_filled_and_a_moved_output_replays(command):
    with editing(pipeline="default") as editor:
        editor.act(HOLE, {"do": "seed", "seed": 3})
        editor.preview()  # so that a fill from the stained scan is at hand
        editor.act(AROUND)
        shown, holes, stains = saved(editor), editor.mask(), open_mask("out.png.stains.png").values
        assert np.array_equal(stains, editor.stains() | holes) and holes.any()
        assert np.array_equal(shown, restore(SCAN, holes, stains=stains, seed=3))
        assert error(shown, CLEAN, STAINS & ~holes) < error(SCAN, CLEAN, STAINS & ~holes) / 4
        means = shown.reshape(80, 2, 300, 2, 3).mean(axis=(1, 3))
        assert abs(editor.preview(1) - means).max() <= 1.5
        editor.act(box(540, 20, 600, 140, "protect"), brush((480, 60), radius=9, ink="copy", offset=[30, 30]))
        assert np.array_equal(saved(editor)[20:140, 540:], SCAN[20:140, 540:])
    Path("moved").mkdir()
    for path in list(Path().glob("out.png*")):
        shutil.move(path, "moved")
    assert command("replay", "moved/out.png.record.json", "-o", "again.png")[0] == 0


@pytest.mark.parametrize(
    "strokes",
    [
        [box(700, 10, 1150, 380, "stain"), brush((690, 200), (900, 210)), brush((1100, 100), radius=30, ink="unstain")],
        [box(700, 10, 1150, 380), box(400, 100, 800, 300, "stain"), brush((420, 200), radius=30, ink="erase")],
        [box(380, 10, 760, 390, "protect"), brush((570, 200), radius=9, ink="stain"), brush((572, 204))],
    ],
    ids=["a thick stain", "a thick hole beside a stain", "deep in a protected area"],
)
def test_every_kind_of_window_saves_what_it_shows(strokes):
    save_scan(stained(page(400, 1200), 150, centre=(0.5, 0.7))[0], "large.png")
    with editing("large.png") as editor:
        editor.act(*strokes[:-1])
        editor.preview()
        editor.act(strokes[-1])
        saved(editor)


def test_the_pipeline_stain_shows_what_it_saves_and_copies_nothing():
    with editing() as editor:
        editor.act(AROUND | {"ink": "mark"}, {"do": "pipeline", "name": "stain"})
        plain = saved(editor)
        assert error(plain, CLEAN, STAINS) < error(SCAN, CLEAN, STAINS) / 4
        editor.act(brush((500, 80), ink="copy", offset=[-200, 0]))
        assert np.array_equal(saved(editor), plain) and "keeps the scan's own picture" in warnings(editor)


def test_damage_and_stains_are_taken_away_apart_or_together():
    with editing() as editor:
        editor.act(AROUND)
        stains = editor.stains()
        editor.act(HOLE, drop(500, 80))
        assert np.array_equal(editor.stains(), stains) and not editor.mask().any()
        editor.act(HOLE)
        holes = editor.mask()
        for action in (drop(540, 100), AROUND | {"ink": "unstain"}):
            editor.act(action)
            assert not editor.stains().any() and np.array_equal(editor.mask(), holes)
            editor.act({"do": "undo"})
        editor.act(AROUND | {"ink": "protect"}, AROUND)
        assert np.array_equal(editor.stains(), stains) and not editor.protected().any()
        saved(editor)
        editor.act(HOLE, AROUND | {"ink": "erase"})
        assert not editor.scan["saved"] and np.array_equal(saved(editor), SCAN)
    assert not [*Path().glob("out.png.stains*"), *Path().glob("out.png.edits/stains-*")]
    assert "stains" not in record("out.png")["outputs"]


@pytest.mark.filterwarnings("ignore:the strokes")
@pytest.mark.parametrize("strokes", [[], [HOLE, brush((530, 80), radius=9, ink="unstain")]])
def test_given_stains_are_remembered_and_resumed(strokes):
    with started("scan.png -o out.png --stains stains.png --pipeline fast") as editor:
        assert np.array_equal(editor.stains(), STAINS)
        editor.act(*strokes)
        shown = saved(editor)
    for flags in ("--stains stains.png", ""):
        with started(f"scan.png -o out.png {flags}") as editor:
            assert editor.scan["saved"] and np.array_equal(editor.preview(), shown)
    save_scan(disc(160, 600, 20), "other.png")
    with started("scan.png -o out.png --stains other.png") as editor:
        assert not editor.scan["saved"] and "saved with another mask of stains" in warnings(editor)
    shutil.rmtree("out.png.edits")
    with started("scan.png -o out.png") as editor:
        assert editor.scan["saved"] and np.array_equal(editor.preview(), shown)
        assert "out.png.stains.png" in warnings(editor)
        Path("out.png.stains.png").unlink()
        assert not editor.scan["saved"] and np.array_equal(saved(editor), shown)


def test_somebody_elses_mask_of_stains_is_not_replaced():
    with editing() as editor:
        editor.act(HOLE)
        saved(editor)
        shutil.copy("stains.png", "out.png.stains.png")
        editor.act(AROUND)
        assert "is not what the editor saved" in editor.run("save")["message"]
    assert np.array_equal(open_mask("out.png.stains.png"), STAINS)


def test_what_cannot_be_lifted_is_refused(command):
    Image.fromarray(SCAN).convert("CMYK").save("print.tif")
    with editing("print.tif", "out.tif") as editor:
        for action in (AROUND, {"do": "pipeline", "name": "stain"}):
            status, answer, _ = editor.request("api/act", {"scan": editor.scan["id"], "actions": [action]})
            assert status == 400 and b"is in CMYK" in answer and not editor.scan["canUndo"]
    for flags in (["--stains", "stains.png"], ["--pipeline", "stain"]):
        assert "is in CMYK" in command("edit", "print.tif", "-o", "out.tif", "--port", "0", "--no-browser", *flags)[2]


def test_stored_stain_strokes_give_the_same_masks():
    shutil.copytree(Path(__file__).parents[1] / "stored/stains1", "stored")
    with pytest.warns(match="lie over the mask of stains"), started("stored/scan.png -o stored/out.png") as editor:
        assert np.array_equal(editor.mask(), open_mask("stored/mask.png"))
        assert np.array_equal(editor.stains(), open_mask("stored/stains.png"))


def test_the_page_paints_and_erases_stains_and_shows_what_is_saved(visit):
    save_scan(SCAN[:, 300:], "small.png")
    with editing("small.png") as editor:
        tab = visit(editor)
        tab.show(150, 80, 1)
        tab.drag((200, 80))
        tab.press("Stain lasso")
        tab.drag((156, 26), (264, 26), (264, 134), (156, 134))
        tab.key("s")
        tab.drag((60, 60), (90, 60))
        assert editor.stains()[60, 75] and editor.stains()[40, 170] and editor.mask()[80, 200]
        tab.drag((200, 80), modifiers=1)  # with Alt
        tab.press("Save")
        tab.until("text('saved') === 'Saved' && !text('note')")
        assert editor.mask()[80, 200] and not open_mask("out.png.stains.png").values[80, 200]
        assert np.array_equal(tab.seen(), open_scan("out.png").values)
