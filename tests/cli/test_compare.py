import numpy as np
import pytest
from pictures import damage, scene
from PIL import Image

import scanmend
from scanmend import stages

WORDS = ["compare", "scan.png", "--mask", "mask.png", "--pipeline", "default", "--pipeline", "faithful", "-o", "out"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(scene()).save("scan.png")
    Image.fromarray(damage()).save("mask.png")


def test_writes_each_result_and_scores_it_with_shared_stages_run_once(command, monkeypatch, tmp_path):
    runs = []
    run = stages.LocalWiener.run
    monkeypatch.setattr(stages.LocalWiener, "run", lambda *arguments: runs.append(1) or run(*arguments))
    status, out, _ = command(*WORDS, "--truth", "scan.png")
    assert status == 0 and len(runs) == 1
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "comparison.png",
        "default.png",
        "faithful.png",
    ]
    for name, line in zip(("default", "faithful"), out.splitlines(), strict=True):
        expected = scanmend.restore(scene(), damage(), name)
        assert np.array_equal(Image.open(f"out/{name}.png"), expected)
        assert f"PSNR {10 * np.log10(255**2 / np.mean((expected - scene().astype(float)) ** 2)):.2f} dB" in line
        assert 0.95 < float(line.split()[-1]) < 1


def test_a_truth_of_another_shape_is_refused(command, tmp_path):
    status, _, err = command(*WORDS, "--truth", "mask.png")
    assert status == 2 and "the truth mask.png" in err and not (tmp_path / "out").exists()


def test_exclusion_reaches_the_stages(command):
    exclude = np.tile(np.arange(112) > 40, (96, 1))
    Image.fromarray(exclude).save("not.png")
    assert command("restore", "scan.png", "--mask", "mask.png", "--exclude", "not.png", "-o", "out.png")[0] == 0
    assert np.array_equal(Image.open("out.png"), scanmend.restore(scene(), damage(), exclude=exclude))
    assert not np.array_equal(Image.open("out.png"), scanmend.restore(scene(), damage()))
