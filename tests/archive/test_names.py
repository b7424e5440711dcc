"""An archive accepts names and job files as macOS, Windows and network drives make them."""

import shutil
import unicodedata
from pathlib import Path

import numpy as np
import photoshop
import pytest
from masters import MASK, damaged, put, put_pair, record, results
from PIL import Image

from scanmend import open_mask

FAST = 'pipeline = "fast"\n'


def test_a_rule_that_matches_no_scan_gets_a_warning(archive):
    put_pair("negatives/a.tif")
    status, _, err = archive('[[rules]]\nmatch = "negatives/"\nskip = true\n[[rules]]\nmatch = "negativs/"\nseed = 1')
    assert status == 0 and err.count("matches no scan") == 1 and "rule 2 of the job matches no scan: 'negativs/'" in err


def test_recycle_and_snapshot_folders_hold_no_scans(archive):
    for folder in ("@Recycle", "#snapshot", "~snapshot", "@Recently-Snapshot", "RECYCLER", "@GMT-2024.01.02-03.04.05"):
        put(f"in/{folder}/a.tif", b"old")
    put_pair("snapshots/a.tif")
    assert archive(FAST)[::2] == (0, "") and results() == ["snapshots/a.tif"]


@pytest.mark.parametrize(("stored", "typed"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_accents_match_however_they_are_stored(archive, stored, typed):
    folder, scan = (unicodedata.normalize(stored, name) for name in ("Abzüge", "Café"))
    put(f"in/{folder}/{scan}.tif", damaged())
    put(f"in/{folder}/{unicodedata.normalize(typed, scan)}.mask.png", MASK)
    put(f"{scan}.png", np.zeros_like(MASK))
    job = unicodedata.normalize(typed, f'{FAST}protect = "Café.png"\n[[rules]]\nmatch = "abzüge/café.*"\nseed = 5')
    assert archive(job)[::2] == (0, "") and record(f"out/{folder}/{scan}.tif")["settings"]["seed"] == 5


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("pipeline = “fast”", 'pipeline = "fast"'),
        ("pipeline = „fast“", 'pipeline = "fast"'),
        ("pipeline = ‘fast’", 'pipeline = "fast"'),
        ('masks = "D:\\scans\\masks"', 'masks = "D:/scans/masks"'),
        ('masks = "masks\\"', 'masks = "masks/"'),
        ('masks = "masks\\new"', '"masks/new"'),
        ("masks = 'masks\\old'", '"masks/old"'),
        ('[[rules]]\nmatch = "box\\rolls\\tif"', '"box/rolls/tif"'),
    ],
)
def test_a_mistyped_line_gets_what_to_type(archive, line, cure):
    put("in/notes.txt", b"")
    status, _, err = archive(line + "\n")
    assert status == 2 and err.count("\n") == 1 and err.rstrip().endswith(cure)


def test_newer_kinds_of_file_are_scans_and_an_exported_mask_comes_before_its_source(archive):
    put_pair("a.zarr")
    shutil.make_archive("in/a.zarr", "zip", "in/a.zarr")
    shutil.rmtree("in/a.zarr")
    shutil.make_archive("in/letters", "zip", "in", "a.mask.png")
    Image.fromarray(damaged()).save("in/b.bmp")
    Image.fromarray(MASK).save("in/b.mask.gif")
    put("in/a.mask.psd", photoshop.psd(~MASK * np.uint8(255), 1))
    put(
        "in/c.psd",
        photoshop.psd(np.dstack([damaged(), MASK * np.uint8(255)]), resources=photoshop.channel_names("Dust")),
    )
    for name in ("a.zarr.zip", "b.bmp", "b.mask.gif"):
        put(f"in/{name}", Path("in", name).read_bytes())
    assert archive(FAST + 'mask_channel = "dust"')[::2] == (0, "") and results() == ["a.zarr", "b.tif", "c.tif"]
    assert all(np.array_equal(open_mask(f"out/{name}.mask.png"), MASK) for name in results())
