"""The benchmarks run, on their own cases. Their figures are not tested here."""

import subprocess
import sys
from pathlib import Path

from pictures import damage, scene
from PIL import Image

from scanmend import save_scan

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def run(script, *words):
    return subprocess.check_output([sys.executable, BENCHMARKS / script, *map(str, words)], text=True)


def test_quality(tmp_path):
    out = run("quality.py", "fast", "no-texture", "--sheet", tmp_path / "sheet.png")
    assert out.count("| no-texture |") == 4 and (tmp_path / "sheet.png").exists()


def test_claims(tmp_path):
    for folder in ("images", "masks"):
        (tmp_path / folder).mkdir()
    Image.fromarray(scene()).save(tmp_path / "images" / "a.png")
    for kind in ("holes", "blocks", "scratches"):
        Image.fromarray(damage()).save(tmp_path / "masks" / f"a.{kind}.png")
    assert len(run("claims.py", "--cases", tmp_path).splitlines()) == 12


def test_scale(tmp_path):
    save_scan(scene(), tmp_path / "scan.zarr")
    save_scan(damage(), tmp_path / "mask.zarr")
    assert "times the copy" in run("scale.py", tmp_path / "scan.zarr", tmp_path / "mask.zarr", "--pipeline", "fast")


def test_detection(tmp_path):
    (tmp_path / "clean").mkdir()
    clean, outlines = tmp_path / "clean" / "a.png", tmp_path / "outlines.png"
    save_scan(scene(), clean)
    save_scan(damage(), outlines)
    words = ["--clean", clean.parent, "--picture", clean, "--outlines", outlines, "--retouched", clean, outlines]
    assert run("detection.py", *words).count("recall") == 6


def test_archive():
    assert "3 unchanged" in run("archive.py", 3)
