"""The benchmarks run, on their own cases. Their figures are not tested here."""

import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def run(script, *words):
    return subprocess.check_output([sys.executable, BENCHMARKS / script, *map(str, words)], text=True)


def test_quality(tmp_path):
    out = run("quality.py", "fast", "no-texture", "--sheet", tmp_path / "sheet.png")
    assert out.count("| no-texture |") == 4 and (tmp_path / "sheet.png").exists()
