"""These tests pin which files are restored, with which mask, and under which name."""

import os
from pathlib import Path

import numpy as np
import pytest
from masters import MASK, damaged, logged, put, put_pair, record, results, snapshot
from pictures import disc

import scanmend
from scanmend import open_mask, open_scan


def test_the_tree_is_mirrored_and_the_source_untouched(archive):
    for name in ("a.tif", "box 1/Café.PNG", "box 1/deep/c.jpg", "d.zarr", "e.v2.webp"):
        put_pair(name)
    for clutter in (".hidden.tif", ".git/x.png", "Thumbs.db", "@eaDir/a.tif", "f.tif.part", "notes.txt", "._a.tif"):
        put(f"in/{clutter}", b"notes" if clutter.endswith("txt") else Path("in/a.tif").read_bytes())
    before = snapshot("in")
    status, out, err = archive()
    assert (status, err) == (0, "") and "5 scans: 5 restored; 1 other file skipped" in out
    assert "\r" not in out and "\x1b" not in out and snapshot("in") == before
    assert results() == ["a.tif", "box 1/Café.PNG", "box 1/deep/c.tif", "d.zarr", "e.v2.webp"]
    for name in ("a.tif", "box 1/Café.PNG", "d.zarr"):
        assert np.array_equal(open_scan(f"out/{name}"), scanmend.restore(damaged(), MASK))
    assert "5 unchanged" in archive()[1]


def test_a_mask_beside_comes_before_a_folder_before_one_for_all(archive):
    masks = {name: disc(48, 64, radius) for radius, name in enumerate("abcde", start=3)}
    for name in "abcde":
        put(f"in/box/{name}.tif", damaged())
    put("in/box/a.MASK.tif", masks["a"])
    put("in/box/b.tif.mask.png", masks["b"])
    for file in ("a.png", "c.png", "d.mask.png"):
        put(f"in/masks/box/{file}", masks[file[0]] if file != "a.png" else MASK)
    put("in/all.png", masks["e"])
    assert archive('masks = "in/masks"\nmask = "in/all.png"\ndetect = true')[0] == 0
    assert results() == [f"box/{name}.tif" for name in "abcde"]
    for name, mask in masks.items():
        assert np.array_equal(open_mask(f"out/box/{name}.tif.mask.png"), mask)


def test_scans_without_a_mask_and_masks_without_a_scan_are_reported(archive):
    put("in/a.tif", damaged())
    put("in/b.mask.png", MASK)
    status, out, err = archive()
    assert status == 0 and logged(out, "no mask") == ["a.tif"] and "b.mask.png belongs to no scan" in err
    assert not results()


def test_detection_uses_an_infrared_file_where_there_is_one(archive):
    speck = disc(80, 80, 3)
    other = disc(80, 80, 3, (0.2, 0.2))
    for name in "ab":
        put(f"in/{name}.png", np.where(speck, 250, 90).astype(np.uint8))
    put("in/b.ir.png", np.where(other, 40, 230).astype(np.uint8))
    assert archive("detect = true")[0] == 0 and results() == ["a.png", "b.png"]
    assert (open_scan("out/a.png") == 90).all() and record("out/a.png")["detector"]["stage"] == "VisibleDust"
    assert open_mask("out/b.png.mask.png").values[other].all() and "infrared" in record("out/b.png")["inputs"]


def test_no_scan_gets_a_mask_that_is_not_its_own(archive):
    for name in ("a.jpg", "a.tif", "A.png", "b.tif"):
        put(f"in/{name}", damaged())
    put("masks/a.jpg", MASK * np.uint8(255))
    assert logged(archive('masks = "masks"\nmask_color = "white"')[1], "no mask") == ["A.png", "a.tif", "b.tif"]
    assert len(logged(archive('masks = "in"')[1], "no mask")) == 4
    assert "4 restored" in archive('painted = "white"')[1]


def test_odd_names_hide_no_scan_and_an_empty_source_keeps_the_report(archive):
    for name in ("portrait.ir.tif", "vol1.part/a.tif"):
        put_pair(name)
    assert "2 restored" in archive()[1]
    report = snapshot("out/scanmend-report")
    Path("in").rename("unmounted")
    Path("in").mkdir()
    assert "there is no scan in in" in archive()[2] and snapshot("out/scanmend-report") == report


def test_no_two_scans_get_one_output(archive):
    for seed, name in enumerate(("a.tif", "a.jpg", "b.jpg", "b.jpg.tif", "b.tif")):
        put(f"in/{name}", damaged(seed))
    put("mask.png", MASK)
    status, _, err = archive('mask = "mask.png"')
    assert status == 1 and logged(err, "failed") == ["b.jpg"]
    masters = {name: Path(record(f"out/{name}")["inputs"]["master"]["path"]).name for name in results()}
    assert masters == {"a.jpg.tif": "a.jpg", "a.tif": "a.tif", "b.jpg.tif": "b.jpg.tif", "b.tif": "b.tif"}


def test_each_bad_file_fails_alone_with_its_cause(archive):
    for name in ("cut.png", "good.tif", "size.tif", "twice.tif", "text.tif"):
        put_pair(name)
    put("in/cut.png", Path("in/cut.png").read_bytes()[:900])
    put("in/text.tif", b"not a picture", age=0)
    put("in/size.mask.png", MASK[1:])
    put("in/twice.mask.tif", MASK)
    put("in/old.bmp", b"BM")
    put("in/old.mask.png", MASK)
    Path("in/link.tif").symlink_to("gone.tif")
    put(f"in/{'写' * 81}.tif", Path("in/good.tif").read_bytes())
    Path("in/loop").symlink_to(".")
    status, _, err = archive()
    causes = {"cut.png": "cut short", "size.tif": "size.mask.png is 64x47", "twice.tif": "more than one mask"}
    causes |= {
        "text.tif": "not a TIFF",
        "old.bmp": "not a TIFF",
        "link.tif": "No such file",
        f"{'写' * 81}.tif": "too long",
    }
    assert status == 1 and logged(err, "failed") == sorted(causes)
    for name, cause in causes.items():
        assert any(f"failed: {name}: " in line and cause in line for line in err.splitlines())
    assert {path.name for path in Path("out").glob("*.*")} == {
        ".scanmend",
        *(f"good.tif{ending}" for ending in ("", ".mask.png", ".record.json")),
    }
    assert not list(Path("out/.scanmend/work").iterdir())


@pytest.mark.parametrize("destination", ["in", "in/out", ".", "link", "link/out", "file"])
def test_a_destination_that_overlaps_the_source_is_refused(command, destination):
    put_pair("a.tif")
    put("file", b"")
    Path("link").symlink_to("in")
    before = snapshot(".")
    status, _, err = command("archive", "in", destination)
    assert status == 2 and len(err.splitlines()) == 1 and snapshot(".") == before


def test_a_link_in_the_destination_does_not_lead_a_write_into_the_source(archive):
    put_pair("box/a.jpg")
    Path("out").mkdir()
    Path("out/box").symlink_to("../in/box")
    before = snapshot("in")
    status, _, err = archive()
    assert status == 1 and "leads into the source" in err and snapshot("in") == before


def test_a_name_that_is_not_unicode_works(archive):
    try:
        put_pair(os.fsdecode(b"caf\xe9\n.tif"))
    except OSError:
        pytest.skip("this file system takes only valid names")
    status, out, _ = archive()
    assert status == 0 and len(out.splitlines()) == 2 and "1 unchanged" in archive()[1]


def test_every_skipped_file_is_named_in_the_report(archive):
    for name in ("a.tif", "proof.tif"):
        put_pair(name)
    put("in/more/Letter.pdf", b"%PDF-1.4")
    put("in/lone.mask.png", Path("in/a.mask.png").read_bytes())
    archive('pipeline = "fast"\n[[rules]]\nmatch = "proof.*"\nskip = true')
    page = Path("out/scanmend-report/index.html").read_text()
    assert all(
        f'"name":"{name}","status":"skipped"' in page for name in ("more/Letter.pdf", "proof.tif", "lone.mask.png")
    )
