"""The benchmarks run, on their own cases. Their figures are not tested here."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pictures import damage, landscape, scene
from PIL import Image

from scanmend import Pipeline, restore, save_scan, stages

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def run(script, *words):
    return subprocess.check_output([sys.executable, BENCHMARKS / script, *map(str, words)], text=True)


def test_quality(tmp_path):
    out = run("quality.py", "fast", "no-texture", "--sheet", tmp_path / "sheet.png")
    assert out.count("| no-texture |") == 4 and (tmp_path / "sheet.png").exists()


def test_references(tmp_path):
    for folder in ("images", "masks"):
        (tmp_path / folder).mkdir()
    Image.fromarray(landscape(96, 112)).save(tmp_path / "images" / "a.png")
    Image.fromarray(damage()).save(tmp_path / "masks" / "a.holes.png")
    assert run("references.py", "fast", "--cases", tmp_path).count("| `fast` |") == 4


def test_stains(tmp_path):
    Image.fromarray(landscape(96, 112)).save(tmp_path / "a.png")
    assert run("stains.py", "--pictures", tmp_path).count("\n") == 7


def test_sweep():
    assert run("sweep.py", "--runs", 1).splitlines()[-1].count(" s |") == 2


def test_claims(tmp_path):
    for folder in ("images", "masks"):
        (tmp_path / folder).mkdir()
    Image.fromarray(scene()).save(tmp_path / "images" / "a.png")
    for kind in ("holes", "blocks", "scratches"):
        Image.fromarray(damage()).save(tmp_path / "masks" / f"a.{kind}.png")
    assert len(run("claims.py", "--cases", tmp_path).splitlines()) == 24


def test_the_multi_patch_baseline_searches_the_whole_picture(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    from papers.multipatch import WHOLE, WholeCriminisi

    image, mask = np.random.default_rng(0).integers(0, 256, (40, 512), np.uint8), np.zeros((40, 512), bool)
    image[:, -40:], mask[16:24, 16:24] = image[:, :40], True
    for stage, found in ((WholeCriminisi(layer="image", reach=WHOLE), True), (stages.Criminisi(layer="image"), False)):
        assert np.array_equal(restore(image * ~mask, mask, Pipeline(stage)), image) == found


def test_scale(tmp_path):
    save_scan(scene(), tmp_path / "scan.zarr")
    save_scan(damage(), tmp_path / "mask.zarr")
    assert "times the copy" in run("scale.py", tmp_path / "scan.zarr", tmp_path / "mask.zarr", "--pipeline", "fast")


def test_detection(tmp_path):
    for name in ("grain/a.png", "prints/a.png", "film/a/scan.jpg", "film/a/expert.jpg"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(scene() // (1 + ("expert" in name))).save(tmp_path / name)
    save_scan(damage(), tmp_path / "prints/a.labels.png")
    save_scan(damage(192, 224), tmp_path / "outlines.png")
    assert run("detection.py", tmp_path, "--outlines", tmp_path / "outlines.png").count("%") == 9


def test_attention_and_tracing(tmp_path):
    for folder in ("prints", "clean"):
        (tmp_path / folder).mkdir()
    line = np.indices((96, 112))[0] // 2 == 20
    save_scan(np.where(line[..., None], np.uint8(255), scene()), tmp_path / "prints/a.png")
    save_scan(
        np.dstack([line, np.roll(line, 30, 0), 0 * line]).astype(np.uint8) * 255, tmp_path / "prints/a.labels.png"
    )
    save_scan(scene(), tmp_path / "clean/b.png")
    assert "| a | 1 | 100% | 0.00% |" in run("tracing.py", tmp_path / "prints")
    assert "of 2 clean pictures" in run("attention.py", tmp_path)


def test_archive():
    assert "3 unchanged" in run("archive.py", 3)


@pytest.mark.skipif(not shutil.which("chromedriver"), reason="chromedriver is not on the PATH")
def test_editor():
    assert run("editor.py", "--pipeline", "fast", "--strokes", 1, "--stops", 2, "--side", 8192).count("target") == 4


def test_cluster():
    out = run("cluster.py", "--gigapixels", 0.01, "--workers", 1, "--no-kill")
    assert "16 chunks, 64 windows" in out and "ms a task" in out
