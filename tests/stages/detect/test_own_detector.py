"""A user's own detector, as the manual gives it, and the parameters of detectors as keywords."""

import re
import runpy
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from film import DIRT, SHAPE, film, infrared, over
from masters import logged, put, record
from pictures import disc

from scanmend import InputError, detect, open_mask, stages
from scanmend.graphs.detection import searches

MANUAL = (Path(__file__).parents[3] / "docs" / "detect.md").read_text(encoding="utf-8")
SOURCE = re.search(r"```python\n(from dataclasses.*?)```", MANUAL, re.DOTALL)[1]
STRONG, FAINT = disc(*SHAPE, 2, (0.32, 0.32)), disc(*SHAPE, 2, (0.7, 0.7))
SCAN = np.rint(100 + 90 * STRONG + 30 * FAINT).astype(np.uint8)


@pytest.fixture
def pinholes():
    Path("mine.py").write_text(SOURCE)
    return runpy.run_path("mine.py")["pinholes"]


def test_it_is_tiled_thresholded_and_set_by_keywords(pinholes, monkeypatch):
    monkeypatch.setattr(searches, "TILE", 32)
    scan = da.from_array(SCAN, 70)
    assert np.array_equal(detect(scan, pinholes), STRONG)
    assert np.array_equal(detect(scan, pinholes, sensitivity=0.7), STRONG | FAINT)
    assert np.array_equal(detect(scan, pinholes, contrast=0.1, protect=STRONG), FAINT)


def test_it_gets_the_infrared_and_its_place():
    class Shadows(stages.Detector):
        context = 0

        def probability(self, tile):
            return (tile.infrared < 0.5) & (tile.origin == (0, 0))

    assert np.array_equal(detect(SCAN, Shadows(), infrared=1.0 * ~DIRT), DIRT)


def test_two_detectors_of_one_name_do_not_share_tasks():
    def made(level):
        class Bright(stages.Detector):
            def probability(self, tile):
                return tile.image[..., 0] > level

        return Bright()

    scan = da.from_array(SCAN)
    low, high = da.compute(*(detect(scan, made(level)).data for level in (0.45, 0.6)))
    assert np.array_equal(low, STRONG | FAINT) and np.array_equal(high, STRONG)


def test_the_command_runs_it_on_a_cluster(pinholes, command, cluster):
    put("scan.tif", SCAN)
    words = ["--detector", "mine.py:pinholes", "--sensitivity", 0.7, "--scheduler", cluster.scheduler_address]
    assert command("detect", "scan.tif", "-o", "mask.png", *words)[0] == 0
    assert np.array_equal(open_mask("mask.png"), STRONG | FAINT)


def test_an_archive_records_it_and_is_redone_when_its_file_changes(pinholes, archive, command):
    put("in/a.tif", SCAN)
    job = 'pipeline = "fast"\ndetect = { detector = "mine.py:pinholes" }'
    assert logged(archive(job)[1], "restored") == ["a.tif"] and "1 unchanged" in archive(job)[1]
    assert record("out/a.tif")["detector"] == {"stage": "Pinholes", "sensitivity": 0.5, "contrast": 0.2, "models": {}}
    assert command("replay", "out/a.tif.record.json", "-o", "again.tif")[0] == 0
    Path("mine.py").write_text(SOURCE.replace("contrast=0.2", "contrast=0.1"))
    assert "the detector changed" in archive(job, "--dry-run")[1] and archive(job)[0] == 0
    assert np.array_equal(open_mask("out/a.tif.mask.png"), STRONG | FAINT)
    status, _, err = archive(job.replace("}", ", size = 9 }"))
    assert status == 2 and "unknown parameter of Pinholes 'size'" in err


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda image: image, r"shape \(300, 400, 1\), where \(300, 400\)"),
        (lambda image: None, r"shape \(\)"),
        (lambda image: 255 * image[..., 0], "probabilities from 0 to 1"),
        (lambda image: np.nan * image[..., 0], "probabilities from 0 to 1"),
    ],
)
def test_a_wrong_answer_is_named(answer, cause):
    class Mine(stages.Detector):
        def probability(self, tile):
            return answer(tile.image)

    with pytest.raises(InputError, match=f"detector Mine .*{cause}"):
        detect(SCAN, Mine()).compute()


def test_keywords_set_the_built_in_detectors():
    picture = over(film(), DIRT * np.linspace(0.1, 0.9, SHAPE[1]), 0)
    assert np.array_equal(detect(picture, sensitivity=0.9), detect(picture, stages.VisibleDust(sensitivity=0.9)))
    assert detect(picture).any() and not detect(picture, polarity="bright").any()
    shadows = infrared(0.7 * DIRT)
    assert detect(picture, infrared=shadows, size=5).sum() < detect(picture, infrared=shadows).sum()
    with pytest.raises(InputError, match="did you mean 'sensitivity'"):
        detect(picture, sensitivty=0.7)
