"""The command lifts stains before it fills, and records both."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from pictures import damage, disc, page, stained

import scanmend
from scanmend.io.metadata.picture import blob


@pytest.fixture
def files():
    scan, stains = stained(page(), 50, centre=(0.4, 0.35))
    holes = damage(200, 240)
    for name, array in (("scan.tif", scan), ("stains.png", stains), ("holes.png", holes)):
        scanmend.save_scan(array, name)
    return scan, holes, stains


def record(output):
    return json.loads(Path(f"{output}.record.json").read_text())


def test_the_command_equals_python_and_is_replayed_without_the_given_masks(files, command):
    scan, holes, stains = files
    status, out, err = command(
        "restore", "scan.tif", "--mask", "holes.png", "--stains", "stains.png", "-o", "a.tif", "--record"
    )
    assert (status, err) == (0, "") and f"lifted stains from {stains.sum():,} pixels" in out and " and filled " in out
    assert np.array_equal(scanmend.open_scan("a.tif"), scanmend.restore(scan, holes, stains=stains))
    made = record("a.tif")
    assert made["event"]["read_under_mask"] and "were read" in made["event"]["detail"]
    assert (made["damage"]["stained_pixels"], made["damage"]["pixels"]) == (stains.sum(), holes.sum())
    assert np.array_equal(scanmend.open_mask(made["outputs"]["stains"]["path"]), stains)
    Path("stains.png").unlink()
    Path("holes.png").unlink()
    assert command("replay", "a.tif.record.json", "-o", "b.tif")[:2] == (0, "b.tif: has the recorded SHA-256\n")
    assert not [path for path in Path().iterdir() if path.name.startswith(".")]


@pytest.mark.parametrize("words", ["--stains stains.png", "--mask stains.png --pipeline stain"])
def test_stains_alone_are_not_said_to_be_inpainted(files, command, words):
    scan, _, stains = files
    status, out, err = command("restore", "scan.tif", *words.split(), "-o", "a.tif", "--record")
    assert (status, err) == (0, "") and "filled" not in out
    result = scanmend.open_scan("a.tif")
    assert np.array_equal(result, scanmend.restore(scan, stains, "stain"))
    assert b"inpainting" not in blob(result.attrs, "xmp") and blob(result.attrs, "xmp")
    assert record("a.tif")["event"]["read_under_mask"] and record("a.tif")["event"]["outcome"] == "success"
    assert command("replay", "a.tif.record.json", "-o", "b.tif")[0] == 0


def test_an_ordinary_record_says_that_nothing_was_read_under_the_mask(files, command):
    command("restore", "scan.tif", "--mask", "holes.png", "--pipeline", "fast", "-o", "a.tif", "--record")
    assert record("a.tif")["event"]["read_under_mask"] is False and "stains" not in record("a.tif")["outputs"]


def test_a_protected_area_keeps_its_stain(files, command):
    scan, _, stains = files
    protected = disc(200, 240, 20, (0.4, 0.55))
    scanmend.save_scan(protected, "protect.png")
    assert command("restore", "scan.tif", "--stains", "stains.png", "--protect", "protect.png", "-o", "a.tif")[0] == 0
    changed = (scanmend.open_scan("a.tif").values != scan).any(axis=2)
    assert not changed[protected].any() and changed[stains & ~protected].mean() > 0.5


def test_a_cluster_gives_the_same_bytes_for_a_store_of_many_chunks(files, command, cluster):
    scan, holes, stains = files
    scanmend.save_scan(da.from_array(scan, (64, 64, 3)), "scan.zarr")
    words = "restore scan.zarr --mask holes.png --stains stains.png --pipeline fast -o a.zarr --scheduler"
    assert command(*words.split(), cluster.scheduler_address)[0] == 0
    assert np.array_equal(scanmend.open_scan("a.zarr"), scanmend.restore(scan, holes, "fast", stains=stains))


def test_a_dry_run_counts_the_stains_and_writes_nothing(files, command):
    before = sorted(Path().iterdir())
    status, out, _ = command("restore", "scan.tif", "--stains", "stains.png", "-o", "a.tif", "--dry-run")
    assert status == 0 and f"stains: {files[2].sum():,} pixels" in out and "windows: 1\n" in out
    assert sorted(Path().iterdir()) == before


def test_a_mask_of_stains_that_is_empty_or_of_another_size_is_named(files, command):
    scanmend.save_scan(np.zeros((200, 240), bool), "empty.png")
    scanmend.save_scan(np.eye(30, dtype=bool), "small.png")
    assert (
        "the mask of stains marks nothing" in command("restore", "scan.tif", "--stains", "empty.png", "-o", "a.tif")[2]
    )
    status, _, err = command("restore", "scan.tif", "--stains", "small.png", "-o", "b.tif")
    assert status == 2 and "small.png" in err
