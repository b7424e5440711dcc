"""The editor judges "saved" by all that decides the output, and never trades finished work for less."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from editing import box, brush, editing, started
from masters import record
from pictures import damage, scene

from scanmend import InputError, open_mask, save_scan

pytestmark = pytest.mark.filterwarnings("ignore:the strokes")


@pytest.fixture(autouse=True)
def scan(in_a_new_folder):
    save_scan(scene(), "scan.png")
    save_scan(damage(), "mask.png")


def editing_with(flags=""):
    return started(f"scan.png -o out.png {flags}")


def save(editor, *actions):
    editor.act(*actions)
    assert editor.run("save")["status"] == "done" and editor.scan["saved"]
    return editor.mask()


def warnings(editor):
    return " ".join(editor.ask("state")["warnings"])


def test_the_mask_the_pipeline_and_the_seed_of_the_last_save_are_remembered():
    with editing_with("--mask mask.png --grow 1 --pipeline fast --seed 4") as editor:
        first = editor.mask()
        mask = save(editor, box(0, 0, 50, 50, "erase"))
    Path("mask.png").unlink()
    with editing_with() as editor:
        assert [editor.scan[name] for name in ("saved", "pipeline", "seed")] == [True, "fast", 4]
        assert np.array_equal(editor.mask(), mask) and np.array_equal(save(editor, {"do": "undo"}), first)


@pytest.mark.parametrize(
    ("flags", "differs"),
    [
        ("--guide scan.png", ""),
        ("", "guide"),
        ("--guide scan.png --mask mask.png --grow 2", "mask"),
        ("--guide scan.png --pipeline default --seed 0", "pipeline and seed"),
    ],
)
def test_a_command_that_differs_from_the_saved_one_says_so(flags, differs):
    with editing_with("--mask mask.png --pipeline fast --seed 4 --guide scan.png") as editor:
        save(editor, brush((20, 80)))
    with editing_with(flags) as editor:
        assert editor.scan["saved"] == (not differs)
        assert (f"saved with another {differs}" in warnings(editor)) == bool(differs)


def test_strokes_that_were_never_saved_keep_their_pipeline_and_miss_their_mask():
    with editing_with("--mask mask.png --pipeline fast") as editor:
        editor.act(brush((20, 80)))
    with editing_with() as editor:
        assert editor.scan["pipeline"] == "fast" and "begun with another --mask" in warnings(editor)
    with editing_with("--mask mask.png") as editor:
        assert not warnings(editor)


def test_an_output_of_the_second_release_is_judged_by_its_mask():
    with editing(mask="mask.png") as editor:
        save(editor, brush((20, 80)))
    earlier = record("out.png")
    del earlier["event"]["start"]
    Path("out.png.record.json").write_text(json.dumps(earlier))
    Path("out.png.edits/start.json").unlink()
    with editing(mask="mask.png") as editor:
        assert editor.scan["saved"]
    with editing() as editor:
        assert not editor.scan["saved"] and "another mask" in warnings(editor)


@pytest.mark.parametrize("flags", ["", "--mask mask.png"])
def test_without_its_strokes_an_output_is_resumed_from_its_saved_mask(flags):
    with editing_with(flags) as editor:
        mask = save(editor, brush((20, 80)), box(0, 0, 50, 50, "erase"), {"do": "pipeline", "name": "fast"})
    shutil.rmtree("out.png.edits")
    with editing_with(flags) as editor:
        assert editor.scan["saved"] and "starts from its saved mask" in warnings(editor)
        assert not editor.act(brush((100, 10), radius=0.5))["saved"]
    with editing_with(flags) as editor:
        mask[10, 100] = True
        assert editor.scan["pipeline"] == "fast" and (save(editor) >= mask).all()
        assert open_mask("out.png.mask.png").sum() < mask.sum() + 4
    shutil.rmtree("out.png.edits")
    Path("out.png.mask.png").unlink()
    with pytest.raises(InputError, match="exists"), editing_with(flags):
        pass


def test_a_resumed_output_is_not_searched_again_so_that_dropped_marks_stay_dropped():
    with editing() as editor:
        save(editor, brush((20, 80)))
    shutil.rmtree("out.png.edits")
    with editing(detect=True) as editor:
        assert editor.ask("state")["job"] is None and editor.scan["saved"]


@pytest.mark.parametrize("moved", [["out.png"], ["out.png", "out.png.record.json"], ["out.png.mask.png"]])
def test_what_is_left_of_a_moved_output_is_the_editors_own(moved):
    with editing() as editor:
        save(editor, brush((20, 20)))
        for name in moved:
            Path(name).rename(f"kept {name}")
        assert not editor.scan["saved"] and not editor.ask("state")["problems"]
        save(editor, brush((60, 60)))


@pytest.mark.parametrize("lost", ["out.png.edits", "out.png.edits/strokes.jsonl"])
def test_deleted_strokes_come_back_with_their_detection_and_their_lock(lost):
    with editing() as editor:
        editor.run("detect", sensitivity=0.5)
        editor.act(brush((20, 20)))
        (shutil.rmtree if Path(lost).is_dir() else Path.unlink)(Path(lost))
        editor.act({"do": "sensitivity", "sensitivity": 1})
        mask = editor.mask()
        with pytest.raises(InputError, match="another editor"), editing():
            pass
    with editing() as editor:
        assert np.array_equal(editor.mask(), mask) and editor.scan["revision"] == 3


def test_a_second_editor_that_took_over_a_deleted_folder_loses_nothing():
    with editing() as first:
        first.act(brush((20, 20)))
        shutil.rmtree("out.png.edits")
        with editing() as second:
            second.act(brush((70, 70)))
            assert first.request("api/act", {"scan": first.scan["id"], "actions": [brush((5, 5))]})[0] == 500
        assert first.act(brush((5, 5)))["revision"] == 2
    assert "[[70,70]]" in next(Path("out.png.edits").glob("replaced-*")).read_text()


def test_an_output_that_moved_with_its_folder_replays(command):
    with editing(output="a/out.png") as editor:
        save(editor, brush((20, 20)), box(30, 10, 60, 40, "protect"))
    Path("a").rename("b")
    assert command("replay", "b/out.png.record.json", "-o", "again.png")[0] == 0
    assert Path("again.png").read_bytes() == Path("b/out.png").read_bytes()


def test_a_version_that_was_kept_replays_after_later_saves_and_a_deleted_folder(command):
    with editing() as editor:
        save(editor, brush((20, 20), ink="copy", offset=[0, 30]), box(30, 10, 60, 40, "protect"))
        Path("kept").mkdir()
        for name in ("out.png", "out.png.mask.png", "out.png.record.json"):
            shutil.move(name, "kept")
        shutil.rmtree("out.png.edits")
        save(editor, box(0, 0, 70, 50, "erase"), brush((80, 60)))
        save(editor, brush((90, 70)))
    assert command("replay", "kept/out.png.record.json", "-o", "again.png")[0] == 0
    assert Path("again.png").read_bytes() == Path("kept/out.png").read_bytes() != Path("out.png").read_bytes()


def test_a_failure_and_its_problem_end_with_their_cause():
    with editing() as editor:
        Path("out.png").mkdir()
        assert editor.run("save")["current"] and "is a folder" in editor.ask("state")["problems"][0]
        Path("out.png").rmdir()
        assert not editor.job()["current"] and not editor.ask("state")["problems"]
        Path("scan.png").rename("away.png")
        assert editor.run("save")["status"] == "failed" and "scan.png" in editor.ask("state")["problems"][0]
        Path("away.png").rename("scan.png")
        assert not editor.job()["current"] and save(editor, brush((20, 20))).any()
