import hashlib
import json
import subprocess
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from masters import MASK, TRAPPED, damaged, put, put_pair, record
from pictures import disc, scene
from scipy import ndimage

from scanmend import get_pipeline, open_mask, open_scan
from scanmend.graphs.declare.description import build, describe
from scanmend.graphs.declare.named import NAMED


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def test_the_record_traces_the_retouch(archive):
    put_pair("a.tif")
    archive("seed = 7\ngrow = 1")
    found = record("out/a.tif")
    files = {"master": "in/a.tif", "given_mask": "in/a.mask.png", "output": "out/a.tif", "mask": "out/a.tif.mask.png"}
    assert {role: each["sha256"] for role, each in (found["inputs"] | found["outputs"]).items()} == {
        role: sha256(path) for role, path in files.items()
    }
    used, event = open_mask(files["mask"]).values, found["event"]
    assert (
        np.array_equal(used, ndimage.binary_dilation(MASK, np.ones((3, 3)))) and found["damage"]["pixels"] == used.sum()
    )
    assert (found["version"], found["settings"]["seed"], event["outcome"]) == (1, 7, "success")
    assert datetime.fromisoformat(event["started"]) <= datetime.fromisoformat(event["ended"])
    assert found["agents"]["numba"] == version("numba") and found["pipeline"]["stages"][1]["rounds"] == 2


def test_the_digest_of_a_store_is_that_of_the_documented_command(archive):
    put_pair("a.zarr")
    archive()
    line = "find . -type f | cut -c3- | LC_ALL=C sort | xargs sha256sum | sha256sum"
    printed = subprocess.check_output(line, shell=True, cwd="out/a.zarr", text=True)
    assert record("out/a.zarr")["outputs"]["output"]["sha256"] == printed.split()[0]


@pytest.mark.parametrize("name", NAMED)
def test_every_named_pipeline_survives_json(name):
    described = json.loads(json.dumps(describe(get_pipeline(name))))
    assert build(described["stages"], described["tile"]) == get_pipeline(name)


@pytest.mark.parametrize(
    "words",
    [
        "scan.png --mask mask.png --seed 5 --exclude exclude.png --pipeline criminisi",
        "scan.png --mask soft.png --soft-mask --grow 1",
        "scan.png --mask-color white",
        "speck.png --detect",
        "alpha.png --mask-alpha",
        "nan.tif",
    ],
)
def test_restore_writes_a_record_that_replays_to_the_same_bytes(command, words):
    made = {"scan.png": damaged(), "mask.png": MASK, "exclude.png": disc(48, 64, 15), "soft.png": MASK * np.uint8(170)}
    made |= {
        "alpha.png": np.dstack([damaged(), ~MASK * np.uint8(255)]),
        "nan.tif": np.where(MASK, np.nan, damaged()[..., 0]),
    }
    for name, pixels in (made | {"speck.png": np.where(disc(48, 64, 3)[..., None], 255, scene(48, 64) // 4)}).items():
        put(name, pixels)
    assert command("restore", *words.split(), "-o", "out/a.tif", "--record")[0] == 0
    for unneeded in ("mask.png", "soft.png"):
        Path(unneeded).unlink()
    status, out, err = command("replay", "out/a.tif.record.json", "-o", "again.tif")
    assert (status, err) == (0, "") and "has the recorded SHA-256" in out and sha256("again.tif") == sha256("out/a.tif")
    used = open_mask(f"out/{record('out/a.tif')['outputs']['mask']['path']}").values
    changed = (open_scan("again.tif").values != open_scan(words.split()[0]).values).any(axis=2)
    assert changed.any() and not changed[~used].any()


def test_an_archive_takes_a_record_from_restore_for_its_own(command, archive):
    put_pair("a.tif")
    command("restore", "in/a.tif", "--mask", "in/a.mask.png", "-o", "out/a.tif", "--record")
    assert "1 unchanged" in archive()[1]


def test_a_replay_checks_what_it_is_given_and_runs_no_code_unasked(command, archive):
    put_pair("a.zarr")
    Path("mine.py").write_text(TRAPPED)
    archive('pipeline = "mine.py:pipeline"')
    replay = ["replay", "out/a.zarr.record.json", "-o", "again.zarr", "--overwrite"]
    assert "a stage of your own, Trapped" in command(*replay)[2]
    assert "not the recorded one" in command(*replay, "--pipeline", "fast")[2]
    replay += ["--pipeline", "mine.py:pipeline"]
    Path("in/a.zarr").rename("moved.zarr")
    put("in/a.zarr", damaged(1))
    assert "is not the recorded master" in command(*replay)[2]
    assert command(*replay, "--master", "moved.zarr")[0] == 0
    Path("runs").unlink()
    Path("trap").write_text("window['image'][0] = 0; window['image'][-9:] = 0")
    assert command(*replay, "--master", "moved.zarr")[:2] == (1, "again.zarr: differs from the recorded output\n")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 1', '"version": 2', "needs a newer scanmend"),
        ('"damage"', '"x"', "its damage is missing"),
        ('"a.tif.mask.png"', '"../in/a.mask.png"', "its mask is missing or wrong"),
        ("{", "", "not a scanmend record"),
    ],
)
def test_a_record_that_cannot_be_trusted_is_refused(command, archive, old, new, words):
    put_pair("a.tif")
    archive()
    path = Path("out/a.tif.record.json")
    path.write_text(path.read_text().replace(old, new, 1))
    assert words in archive()[2] and words in command("replay", path, "-o", "again.tif")[2]
