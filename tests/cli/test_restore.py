import os
import pty
import subprocess
import sys
import termios

import numpy as np
import pytest
from pictures import damage, scene
from PIL import Image

import scanmend

GOOD = ["restore", "scan.png", "--mask", "mask.png", "-o", "out.png"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(scene()).save("scan.png")
    Image.fromarray(damage()).save("mask.png")
    Image.new("L", (9, 8)).save("small.png")
    Image.new("L", (112, 96), 255).save("full.png")
    (tmp_path / "text.png").write_text("not a picture")


def test_restores_with_a_summary_and_a_preview(command):
    status, out, err = command(*GOOD, "--preview", "look.png", "--workers", 1)
    assert (status, err) == (0, "")
    assert out.startswith(f"out.png: filled {damage().sum():,} pixels") and out.count("\n") == 1
    expected = scanmend.restore(scene(), damage())
    assert np.array_equal(Image.open("out.png"), expected)
    preview = np.array(Image.open("look.png"))
    assert np.array_equal(preview[-96:, :112], scene()) and np.array_equal(preview[-96:, -112:], expected)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--mask", "gone.png"], "gone.png: No such file"),
        (["--mask", "text.png"], "text.png: it is not a"),
        (["--mask", "small.png"], "small.png is 9x8 pixels (width x height), but the image scan.png is 112x96"),
        (["--mask", "full.png"], "full.png covers the whole image"),
        (["--mask", "two\nlines\x1b[2J.png"], r"two\nlines\x1b[2J.png"),
        (["--pipeline", "magic"], "choose from default, "),
        (["--pipeline", "gone.py:mine"], "gone.py: No such file"),
        (["-o", "scan.png", "--overwrite"], "is the input scan.png"),
        (["-o", "mask.png", "--overwrite"], "is the input mask.png"),
        (["-o", "full.png"], "--overwrite"),
        (["-o", "out.bmp"], "must end in"),
        (["-o", "scan.png/out.png"], "scan.png"),
        (["--preview", "scan.png", "--overwrite"], "is the input"),
        (["--preview", "out.png"], "would overwrite the output"),
        (["--workers", "0"], "whole number from 1"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, tmp_path, words, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = command(*GOOD, *words)
    assert (status, out) == (2, "") and err.count("\n") == 1 and cause in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_overwrite_replaces_the_output(command):
    assert command(*GOOD, "-o", "small.png", "--overwrite")[0] == 0
    assert Image.open("small.png").size == (112, 96)


def test_pipelines_lists_each_with_its_stages(command):
    status, out, _ = command("pipelines")
    assert status == 0 and "grossauer: " in out and "    PeronaMalik " in out


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-m", "scanmend", *GOOD], stderr=theirs, check=True)
    assert b"task/s" in os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)


def test_help_imports_nothing_slow():
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "scanmend", "restore", "-h"], capture_output=True)
    imported = {line.rpartition(b"|")[2].strip() for line in run.stderr.splitlines()}
    assert b"--preview" in run.stdout and b"argparse" in imported
    assert not imported & {b"dask", b"xarray", b"zarr", b"numba", b"distributed"}
