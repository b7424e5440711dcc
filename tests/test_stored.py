"""What a release stored must open in every later one. Never make the files in `stored` again; add a folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from editing import editing
from masters import record

from scanmend import open_mask, open_scan

STORED = Path(__file__).with_name("stored")
ROUNDING = 1  # grey levels by which another processor may round otherwise


@pytest.mark.parametrize("stored", sorted(STORED.glob("version*")), ids=lambda path: path.name)
def test_a_stored_job_record_and_zarr_output_still_work(command, tmp_path, monkeypatch, stored):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    status, out, _ = command("archive", "in", "out", "--config", "job.toml")
    assert status == 0 and "1 scan: 1 unchanged" in out
    master, output, mask = open_scan("in/a.png").values, open_scan("out/a.zarr").values, open_mask("in/a.mask.png")
    assert np.array_equal(output[~mask], master[~mask]) and output[mask].max() < master[mask].min()
    status, _, err = command("replay", "out/a.zarr.record.json", "-o", "again.png")
    assert status == 0 and ("made with another scanmend" in err or stored.name != "version1")
    again = open_scan("again.png").values
    assert np.array_equal(again[~mask], output[~mask])
    # Version 0.1.0 wrote version1, and 0.2.0 changed SteeredDiffusion, which moves that fill by up to two grey levels.
    known_change = 2 if stored.name == "version1" else 0
    assert abs(again.astype(int) - output).max() <= known_change + ROUNDING


def test_a_stored_archive_with_stains_and_a_compression_is_unchanged_and_replays(command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "lifted3", tmp_path / "copy"))
    status, out, _ = command("archive", "in", "out", "--config", "job.toml")
    assert status == 0 and "1 scan: 1 unchanged" in out
    assert command("verify", "out")[0] == 0
    assert command("replay", "out/a.tif.record.json", "-o", "again.png")[0] == 0
    master, output, again = (open_scan(path).values.astype(int) for path in ("in/a.png", "out/a.tif", "again.png"))
    assert abs(again - output).mean() < 0.1 * abs(master - output).mean()


@pytest.mark.filterwarnings("ignore:the strokes lie over the mask")
@pytest.mark.parametrize("stored", sorted(STORED.glob("strokes*")), ids=lambda path: path.name)
def test_stored_strokes_still_give_their_masks_and_their_redo(tmp_path, monkeypatch, stored):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    with editing(pipeline="default") as editor:
        assert (editor.scan["pipeline"], editor.scan["seed"], editor.scan["sensitivity"]) == ("fast", 2, 0.6)
        assert np.array_equal(editor.mask(), open_mask("mask.png"))
        assert np.array_equal(editor.protected(), open_mask("protected.png"))
        assert editor.act({"do": "redo"})["canUndo"] and editor.mask().sum() > open_mask("mask.png").sum()


@pytest.mark.parametrize("stored", sorted(STORED.glob("review*")), ids=lambda path: path.name)
def test_a_stored_review_still_corrects_its_scan(command, tmp_path, monkeypatch, stored):
    monkeypatch.chdir(shutil.copytree(STORED / "version1", tmp_path / "copy"))
    shutil.copytree(stored, "out/.scanmend/review")
    assert "1 restored" in command("archive", "in", "out", "--config", "job.toml")[1]
    assert np.array_equal(open_mask("out/a.zarr.mask.png"), open_mask(next(stored.rglob("mask-*.png"))))
    assert record("out/a.zarr")["event"]["review"]["approved"]


@pytest.mark.parametrize("stored", sorted(STORED.glob("copies*")), ids=lambda path: path.name)
def test_stored_copies_still_come_from_their_source(command, tmp_path, monkeypatch, stored):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    saved = open_scan("out.png").values.astype(int)
    assert command("replay", "out.png.record.json", "--master", "scan.png", "-o", "again.png")[0] == 0
    with editing() as editor:
        for again in (open_scan("again.png").values, editor.preview()):
            assert abs(again - saved).max() <= ROUNDING and abs(open_scan("scan.png").values - saved).max() > 4
