"""An archive detects damage with infrared files, protection masks and models, and an upgrade redoes nothing."""

import json
from pathlib import Path

import numpy as np
import pytest
from film import DIRT, film, infrared, over
from masters import logged, put, record, results

from scanmend import open_mask
from scanmend.stages.detect.small_network import WEIGHTS

SCAN = (over(film(), DIRT, 0)[:96, :128].clip(0, 1) * 255).astype(np.uint8)
INFRARED = (infrared(0.7 * DIRT)[:96, :128] * 255).astype(np.uint8)
JOB = 'pipeline = "fast"\ndetect = true\n'


def as_made_by(version, output="out/a.tif"):
    made = record(output)
    made["agents"]["scanmend"] = version
    Path(f"{output}.record.json").write_text(json.dumps(made))


@pytest.mark.parametrize(
    ("scan", "sidecar"),
    [("a.tif", "a_IR.tif"), ("a.tif", "a-ir.png"), ("a.tif", "A Infrared.tif"), ("a_RGB.tif", "a_IR.tif")],
)
def test_usual_names_of_infrared_files_are_known(archive, command, scan, sidecar):
    put(f"in/{scan}", SCAN)
    put(f"in/{sidecar}", INFRARED)
    assert archive(JOB)[0] == 0 and results() == [scan]
    assert record(f"out/{scan}")["detector"]["stage"] == "InfraredDust"
    assert "found in the infrared" in command("detect", f"in/{scan}", "-o", "mask.png")[1]


def test_an_infrared_photograph_with_its_own_mask_is_a_master(archive):
    for name, pixels in (("a.tif", SCAN), ("a_IR.tif", INFRARED), ("a_IR.mask.png", DIRT[:96, :128])):
        put(f"in/{name}", pixels)
    assert archive(JOB)[0] == 0 and results() == ["a.tif", "a_IR.tif"]


@pytest.mark.parametrize(("name", "key"), [("keep.png", 'protect = "keep.png"'), ("in/a.protect.png", "")])
def test_a_protection_mask_holds_and_is_an_input(archive, name, key):
    put("in/a.tif", SCAN)
    for protected in (True, False):
        put(name, np.full((96, 128), protected))
        assert logged(archive(JOB + key)[1], "restored") == ["a.tif"]
        assert open_mask("out/a.tif.mask.png").any() != protected


def test_a_model_is_an_input(archive):
    put("in/a.tif", SCAN)
    put("own.onnx", WEIGHTS.read_bytes())
    archive(JOB)
    assert "the model changed" in archive('pipeline = "fast"\ndetect = { model = "own.onnx" }', "--dry-run")[1]
    assert archive('pipeline = "fast"\ndetect = { model = "own.onnx" }')[0] == 0
    assert record("out/a.tif")["inputs"]["model"]["path"].endswith("own.onnx")


def test_an_upgrade_redoes_nothing_until_asked(archive):
    put("in/a.tif", SCAN)
    archive(JOB)
    assert "1 unchanged" in archive(JOB, "--redo")[1]
    as_made_by("0.1.0")
    put("in/a_IR.tif", INFRARED)  # which that version did not take for infrared
    assert "1 scan: 1 unchanged" in archive(JOB)[1]
    assert "another version of scanmend made it (0.1.0)" in archive(JOB, "--redo", "--dry-run")[1]
    assert "1 restored" in archive(JOB, "--redo")[1] and "infrared" in record("out/a.tif")["inputs"]
    assert "1 unchanged" in archive(JOB, "--redo")[1]
