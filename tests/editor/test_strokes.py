"""No stroke is lost, and no file is replaced that the editor did not write."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from editing import box, brush, command_running, editing, started
from film import DIRT, film, over
from masters import put_pair, record, snapshot
from pictures import damage, scene

from scanmend import InputError, open_mask, open_scan, save_scan
from scanmend.editor import document

STROKES = Path("out.png.edits/strokes.jsonl")
UNDO = {"do": "undo"}
REDO = {"do": "redo"}


@pytest.fixture(autouse=True)
def scan(in_a_new_folder):
    save_scan(scene(), "scan.png")


def test_a_killed_command_continues_with_its_undo_and_only_reads_its_inputs():
    save_scan(damage(), "mask.png")
    before = {name: facts for name, facts in snapshot(".").items() if name != "."}
    with command_running("scan.png", "-o", "out.png", "--mask", "mask.png") as (process, editor):
        editor.act(brush((20, 80)))
        first = editor.mask()
        editor.act(box(0, 0, 50, 50, "erase"))
        second = editor.mask()
        editor.act(UNDO)
        process.kill()
    with STROKES.open("ab") as file:
        file.write(b'{"do":"brush","ink":"ma')
    with editing(mask="mask.png") as editor:
        assert np.array_equal(editor.mask(), first)
        editor.act(REDO)
        assert np.array_equal(editor.mask(), second) and not second[:50, :50].any()
        assert not editor.act(UNDO, UNDO, UNDO)["canUndo"] and np.array_equal(editor.mask(), damage())
    assert all(json.loads(line) for line in STROKES.read_text().splitlines())
    assert before.items() <= snapshot(".").items()


def test_two_tabs_at_once_lose_nothing_and_an_action_sent_twice_counts_once():
    dots = [brush((5 + 10 * x, 5 + 10 * y), radius=0.5, id=f"{x} {y}") for x in range(5) for y in range(4)]
    with editing() as editor, ThreadPoolExecutor(2) as tabs:
        list(tabs.map(editor.act, dots + dots[::-1]))
    with editing() as editor:
        assert editor.mask().sum() == editor.scan["revision"] == 20


def test_a_second_editor_on_the_same_output_is_refused():
    with editing(), pytest.raises(InputError, match="another editor"), editing():
        pass
    assert [path.name for path in Path().iterdir()] == ["scan.png"]


def test_a_full_disk_is_reported_and_spoils_nothing(monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    with editing() as editor:
        editor.act(brush((20, 20)))
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fail)
            status, data, _ = editor.request("api/act", {"scan": editor.scan["id"], "actions": [box(0, 0, 90, 90)]})
        assert status == 500 and b"No space left" in data
        editor.act(brush((60, 60)))
        mask = editor.mask()
    with editing() as editor:
        assert np.array_equal(editor.mask(), mask) and mask.sum() < 120


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version":1', '"version":2', "needs a newer scanmend"),
        ('"sample_sha256":"', '"sample_sha256":"0', "painted on another scan"),
        ('"radius":4', '"radius":"4"', "line 2 of .* is damaged: radius"),
        ("scanmend strokes", "notes", "not a scanmend strokes file"),
    ],
)
def test_strokes_that_cannot_be_used_are_refused_and_kept(old, new, cause):
    with editing() as editor:
        editor.act(brush((20, 20)))
    STROKES.write_text(text := STROKES.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause), editing():
        pass
    assert STROKES.read_text() == text


def test_save_writes_what_restore_writes_and_replaces_only_its_own_output(command):
    with editing() as editor:
        editor.act(brush((20, 20), (80, 60)), {"do": "pipeline", "name": "fast"})
        assert "Saved out.png" in editor.run("save")["message"] and editor.scan["saved"]
    command("restore", "scan.png", "--mask", "out.png.mask.png", "--pipeline", "fast", "--record", "-o", "same.png")
    for part in ("settings", "pipeline", "damage"):
        assert record("out.png")[part] == record("same.png")[part]
    assert Path("out.png").read_bytes() == Path("same.png").read_bytes()
    with editing(pipeline="default") as editor:
        assert editor.scan["saved"] and editor.scan["pipeline"] == "fast" and not editor.act(brush((90, 20)))["saved"]
        assert editor.run("save")["status"] == "done" and len(list(STROKES.parent.glob("mask-*"))) == 1
        Path("out.png").write_bytes(b"retouched elsewhere")
        assert "--overwrite" in editor.run("save")["message"] and Path("out.png").read_bytes() == b"retouched elsewhere"
    with editing(overwrite=True) as editor:
        assert editor.run("save")["status"] == "done" and open_scan("out.png").shape == (96, 112, 3)


def test_painting_goes_on_during_a_save_which_can_be_cancelled(monkeypatch):
    save_scan(scene(), "big.tif")
    go = threading.Event()
    write = document.Document.write_masks
    monkeypatch.setattr(document, "LARGEST_PNG", 0)
    monkeypatch.setattr(document.Document, "write_masks", lambda *arguments: go.wait(30) and write(*arguments))
    with editing("big.tif", "out.zarr") as editor:
        scan = {"scan": editor.act(brush((20, 20)))["id"]}
        editor.ask("save", scan)
        editor.ask("cancel", {})
        assert editor.request("api/save", scan)[0] == 409
        go.set()
        assert "cancelled" in editor.job()["message"] and not Path("out.zarr").exists()
        go.clear()
        mask = editor.mask()
        editor.ask("save", scan)
        editor.act(brush((60, 60)))
        go.set()
        assert editor.job()["status"] == "done" and not editor.scan["saved"]
    assert np.array_equal(open_mask("out.zarr.mask.png").values, mask)


def test_detection_is_an_action_that_keeps_strokes_protection_and_dropped_marks():
    save_scan((over(film(), DIRT, 0)[:140, :240].clip(0, 1) * 255).astype(np.uint8), "dusty.png")
    with editing("dusty.png", detect=True) as editor:
        assert editor.job()["status"] == "done" and editor.mask()[[40, 60, 120], [50, 200, 110]].all()
        editor.act({"do": "drop", "x": 200, "y": 60, "reach": 3}, box(30, 20, 70, 60, "protect"), brush((20, 120)))
        corrected = editor.mask()
        editor.run("detect", sensitivity=0.8)
        mask = editor.mask()
        assert mask[120, [20, 110]].all() and not mask[50:70, 190:210].any() and not mask[editor.protected()].any()
        assert editor.scan["sensitivity"] == 0.8 and editor.act(UNDO)["sensitivity"] == 0.5
    with editing("dusty.png", detect=True) as editor:
        assert editor.ask("state")["job"] is None and np.array_equal(editor.mask(), corrected)


@pytest.mark.parametrize("infrared", [False, True])
def test_the_mask_at_any_sensitivity_is_that_of_the_detect_command(command, monkeypatch, infrared):
    faint = over(film(), DIRT * np.linspace(0.1, 1, DIRT.shape[1]), 0)[:140, :400].clip(0, 1)
    save_scan((faint * 255).astype(np.uint8), "dusty.png")
    if infrared:
        shadows = (0.7 - DIRT * np.geomspace(0.01, 0.15, DIRT.shape[1]))[:140, :400]
        save_scan(np.random.default_rng(0).normal(shadows, 0.005).astype(np.float32), "dusty_IR.tif")
        monkeypatch.setattr(document, "LARGEST_PNG", 0)
    areas = set()
    with started("dusty.png -o out.png --grow 1") as editor:
        editor.run("detect", sensitivity=0.5)
        for sensitivity in (1, 0, 0.25):
            editor.act({"do": "sensitivity", "sensitivity": sensitivity})
            command("detect", "dusty.png", "-o", f"{sensitivity}.png", "--grow", 1, "--sensitivity", sensitivity)
            mask = editor.mask()
            assert np.array_equal(mask, open_mask(f"{sensitivity}.png"))
            areas.add(mask.sum())
    assert len(areas) == 3


def test_a_review_detects_with_the_users_own_detector(archive):
    Path("own.py").write_text(
        "import numpy, scanmend\n"
        "class Rows(scanmend.stages.Detector):\n"
        "    def probability(self, tile): return numpy.indices(tile.visible.shape)[0] < 10 * self.sensitivity\n"
        "rows = Rows()"
    )
    put_pair("a.tif")
    archive('pipeline = "fast"')
    with started("out --detector own.py:rows") as editor:
        for sensitivity, rows in ((0.5, 5), (0.2, 2)):
            editor.run("detect", sensitivity=sensitivity)
            assert editor.mask().all(axis=1).sum() == rows


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("scan.png", "give -o OUT"),
        ("scan.png --detect", "needs -o OUT"),
        ("missing.png -o out.png", "cannot read missing.png"),
        ("scan.png -o scan.png --overwrite", "inputs are never written to"),
        ("scan.png -o small.png", "exists"),
        ("scan.png -o out.gif", "its name must end"),
        ("scan.png -o out.png --mask small.png", "is 8x8 pixels"),
        ("scan.png -o out.png --mask small.png --detect", "not allowed with"),
        ("scan.png -o out.png --pipeline nice", "unknown pipeline"),
        ("scan.png -o out.png --port 70000", "cannot listen on port 70000"),
    ],
)
def test_bad_usage_names_its_cause_and_leaves_nothing(command, words, cause):
    save_scan(np.ones((8, 8), bool), "small.png")
    status, out, err = command("edit", "--port", 0, "--no-browser", *words.split())
    assert (status, out) == (2, "") and cause in err and len(list(Path().iterdir())) == 2
