"""An upgrade redoes nothing, and a change of the job still does. The stored archives are as releases wrote them."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest
from masters import logged, put_pair, results

from scanmend import get_pipeline, stages
from scanmend.graphs.declare import description, named
from scanmend.restoration.request import Request

ARCHIVES = sorted((Path(__file__).parents[1] / "stored").glob("archive*"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def job(request):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    return Path("job.toml").read_text()


def test_an_upgrade_redoes_nothing(archive, job):
    outputs = results()
    assert len(outputs) > 15
    for _ in range(2):  # the first run brings the paths and times up to date
        status, out, _ = archive(job)
        assert status == 0 and f"{len(outputs)} scans: {len(outputs)} unchanged" in out and results() == outputs


CHANGES = {
    "default.png": 'pipeline = "faithful"',
    "faithful.png": 'pipeline = "default"',
    "five.png": 'pipeline = "default"',
    "martinez.png": 'pipeline = [{ stage = "Martinez", layer = "image", sigma = 0.4 }]',
    "listed.png": 'pipeline = [{ stage = "PatchMatch", layer = "image", matches = 9 }]',
    "given.png": 'pipeline = [{ stage = "PatchMatch", layer = "image", matches = 8, tries = 9 }]',
    "python.png": 'pipeline = "mine.py:own"',
    "detected.png": "detect = { sensitivity = 0.4 }",
    "fast.png": "seed = 1",
}


def test_a_change_of_the_job_still_counts(archive, job):
    rules = "".join(f'\n[[rules]]\nmatch = "{name}"\n{change}' for name, change in CHANGES.items())
    assert logged(archive(job + rules, "--dry-run")[1], "to do") == sorted(CHANGES)


def test_asking_for_todays_default_changes_what_had_another(archive, job):
    job += '\n[[rules]]\nmatch = "listed.png"\npipeline = [{ stage = "PatchMatch", layer = "image", matches = 7 }]'
    (stage,) = json.loads(Path("out/listed.png.record.json").read_text())["pipeline"]["stages"]
    assert logged(archive(job, "--dry-run")[1], "to do") == ["listed.png"] * (stage["matches"] != 7)


@pytest.mark.parametrize("pipeline", ['"fast"', '[{ stage = "SteeredDiffusion", layer = "image" }]', '"mine.py:fast"'])
def test_a_later_release_may_tune_defaults_and_add_settings(archive, monkeypatch, pipeline):
    put_pair("a.tif")
    Path("mine.py").write_text(
        "import scanmend\nfast = scanmend.Pipeline(scanmend.stages.SteeredDiffusion(layer='image'))"
    )
    archive(f"pipeline = {pipeline}")

    fields = [("rounds", int, 3)]
    tuned = dataclasses.make_dataclass(
        "SteeredDiffusion", fields, bases=(stages.SteeredDiffusion,), frozen=True, kw_only=True
    )
    monkeypatch.setitem(description.BUILT_IN, "SteeredDiffusion", tuned)
    monkeypatch.setattr(stages, "SteeredDiffusion", tuned)
    monkeypatch.setitem(named.NAMED, "fast", ("", get_pipeline("fast").replace(0, tuned(layer="image"))))
    settings = Request.settings
    monkeypatch.setattr(Request, "added", "auto", raising=False)
    monkeypatch.setattr(Request, "settings", lambda self: settings(self) | {"added": "auto"})

    assert "1 unchanged" in archive(f"pipeline = {pipeline}")[1]
    asked = 'pipeline = [{ stage = "SteeredDiffusion", layer = "image", rounds = 3 }]'
    assert "the pipeline changed" in archive(asked, "--dry-run")[1]
