import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from scanmend import open_mask, open_scan

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return tmp_path

    return run


def assert_wave_is_mended(path):
    scan, mask, result = open_scan(EXAMPLES / "wave.png").values, open_mask(EXAMPLES / "wave.mask.png"), open_scan(path)
    assert np.array_equal(result.values[~mask], scan[~mask])
    assert result.values[mask].max() < 230 < scan[mask].min()


@pytest.mark.parametrize("page", ["tutorial.md", "python.md", "composing.md"])
def test_the_manuals_commands_and_code_run_as_they_stand(command, page):
    shutil.copytree(EXAMPLES, "examples")
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (EXAMPLES.parent / "docs" / page).read_text("utf-8"), re.DOTALL)
    for language, text in blocks:
        if language == "python":
            Path("block.py").write_text(text)
            runpy.run_path("block.py")
        else:
            assert command(*text.split()[1:])[0] == 0, text
    assert len(blocks) >= 3


def test_the_demo_finds_and_mends_the_dust(command, either_way):
    line = re.search(r"bin/scanmend (.*)", (EXAMPLES.parent / "Makefile").read_text())[1]
    assert command(*line.replace("examples", str(EXAMPLES)).split())[0] == 0 and Path("demo/preview.png").exists()
    before, after = (open_scan(path).values for path in (EXAMPLES / "dusty.jpg", "demo/restored.tif"))
    sky, outline = np.s_[:180, :120], np.s_[190:240, 50:120]
    assert before[sky].min() < 50 and after[sky].min() > 80
    assert before[outline].min() < 60 and np.array_equal(after[outline], before[outline])


def test_declaring_a_pipeline(run):
    folder = run("declare_pipeline.py")
    assert_wave_is_mended(folder / "declared.png")
    assert open_scan(folder / "segments.tif").max() > 1


def test_an_own_stage_from_python_and_on_a_cluster(run, command, cluster):
    folder = run("own_stage.py")
    assert_wave_is_mended(folder / "grain.png")
    words = ["--pipeline", f"{EXAMPLES}/own_stage.py:pipeline", "--scheduler", cluster.scheduler_address]
    assert (
        command(
            "restore", EXAMPLES / "wave.png", "--mask", EXAMPLES / "wave.mask.png", "-o", folder / "b.zarr", *words
        )[0]
        == 0
    )
    assert np.array_equal(open_scan(folder / "b.zarr"), open_scan(folder / "grain.png"))


def test_enlarging_the_canvas(run):
    enlarged = open_scan(run("enlarge_canvas.py") / "enlarged.png").values
    assert enlarged.shape == (192, 232, 3) and enlarged[:16].mean() > 50 and enlarged[:16].std() > 10


def test_moving_an_object(run):
    moved, wave = open_scan(run("move_object.py") / "moved.png").values, open_scan(EXAMPLES / "wave.png").values
    assert np.mean(moved[250:270, 415:435] == wave[160:180, 415:435]) > 0.8
    assert np.mean(moved[160:180, 415:435] == wave[160:180, 415:435]) < 0.3


def test_a_big_scan(run):
    restored = open_scan(run("big_scan.py") / "restored.zarr")
    assert restored.shape == (1100, 1100, 3) and restored.max() < 245


def test_a_cluster(tmp_path):
    subprocess.run([sys.executable, EXAMPLES / "cluster.py", tmp_path], check=True)
    assert_wave_is_mended(tmp_path / "clustered.zarr")


def test_a_sweep_on_a_cluster(tmp_path):
    subprocess.run([sys.executable, EXAMPLES / "sweep.py", tmp_path], check=True)
    names = ("patches.zarr", "smooth.tif", "biharmonic.png")
    for name in names:
        assert_wave_is_mended(tmp_path / name)
    assert len({open_scan(tmp_path / name).values.tobytes() for name in names}) == 3
    assert len(list(tmp_path.glob("*.layers.png"))) == 4


def test_the_archive_job(command, tmp_path):
    folder = EXAMPLES / "archive"
    status, out, _ = command("archive", folder / "masters", tmp_path, "--config", folder / "job.toml")
    assert status == 0 and "2 scans: 2 restored" in out
    assert open_scan(tmp_path / "prints/crest.png").max() < 230 < open_scan(folder / "masters/prints/crest.png").max()
    sky = np.s_[:120, 200:]
    assert (
        open_scan(folder / "masters/slides/sky.jpg")[sky].min() < 20 < open_scan(tmp_path / "slides/sky.png")[sky].min()
    )


@pytest.mark.parametrize("schedule", ["crontab", "scanmend.service"])
def test_the_scheduled_commands_are_valid(command, tmp_path, schedule):
    line = re.search(r"bin/scanmend ([^>\n]+)", (EXAMPLES / "archive" / schedule).read_text())[1]
    places = {"/srv/masters": EXAMPLES / "archive/masters", "/srv/restored": tmp_path}
    places["/etc/scanmend/job.toml"] = EXAMPLES / "archive/job.toml"
    assert "2 to do" in command(*(places.get(word, word) for word in line.split()), "--dry-run")[1]
