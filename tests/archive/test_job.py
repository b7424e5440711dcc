import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from masters import MASK, damaged, put, put_pair, record, results

import scanmend
from scanmend import Pipeline, open_scan, stages

JOB = """# Für die Abzüge
version = 1
pipeline = "fast"
seed = 3

[[rules]]
match = "Abzüge/"
format = "png"
pipeline = [{ stage = "PeronaMalik", edge = 0.1 }, "GinzburgLandau", "LocalSynthesis", "Assembly"]

[[rules]]
match = ["*.draft.*", 'Abzüge\\old/**']
skip = true
"""


def test_rules_choose_the_pipeline_and_the_format(archive):
    for name in ("a.tif", "b.draft.tif", "abzüge/c.tif", "abzüge/old/d.tif"):
        put_pair(name)
    assert archive(JOB)[0] == 0 and results() == ["a.tif", "abzüge/c.png"]
    listed = Pipeline(stages.PeronaMalik(edge=0.1), stages.GinzburgLandau(), stages.LocalSynthesis(), stages.Assembly())
    for name, pipeline in (("a.tif", "fast"), ("abzüge/c.png", listed)):
        assert np.array_equal(open_scan(f"out/{name}"), scanmend.restore(damaged(), MASK, pipeline, 3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_a_job_saved_by_notepad(command, encoding):
    put_pair("Abzüge/c.tif")
    Path("job.toml").write_bytes(JOB.replace("\n", "\r\n").encode(encoding))
    assert command("archive", "in", "out", "--config", "job.toml")[0] == 0 and results() == ["Abzüge/c.png"]


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ("mask_alpha = true", "--mask-alpha"),
        ('mask = "soft.png"\nsoft_mask = true', "--mask soft.png --soft-mask"),
        ('mask = "red.png"\nmask_color = "red"\npyramid = true', "--mask red.png --mask-color red --pyramid"),
    ],
)
def test_keys_do_what_the_flags_do(archive, command, keys, flags):
    Path("in").mkdir()
    pages = [np.dstack([damaged(seed), ~MASK * np.uint8(255)]) for seed in range(2)]
    tifffile.imwrite("in/a.tif", np.stack(pages), photometric="rgb", extrasamples=[2], metadata=None)
    os.utime("in/a.tif", (1e9, 1e9))
    put("soft.png", MASK * np.uint8(170))
    put("red.png", np.where(MASK[..., None], np.uint8([255, 0, 0]), np.uint8(90)))
    assert archive(f"page = 2\n{keys}")[0] == 0
    assert command("restore", "in/a.tif", "--page", 2, *flags.split(), "-o", "b.tif")[0] == 0
    assert Path("out/a.tif").read_bytes() == Path("b.tif").read_bytes()
    assert record("out/a.tif")["settings"]["pyramid"] == ("pyramid" in keys)


def test_paths_are_relative_to_the_job_file(command):
    put("in/a.tif", damaged())
    put("jobs/all.png", ~MASK)
    put("jobs/mine.py", b"import scanmend\nmine = scanmend.get_pipeline('fast')")
    put("jobs/job.toml", b'mask = "all.png"\ninvert_mask = true\npipeline = "mine.py:mine"')
    assert command("archive", "in", "out", "--config", "jobs/job.toml")[0] == 0
    assert record("out/a.tif")["damage"]["pixels"] == MASK.sum()


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (b'pipline = "fast"', "unknown key 'pipline'; did you mean 'pipeline'?"),
        (b'pipeline = "fats"', "did you mean 'fast'?"),
        (b'pipeline = ["PatchMacth"]', "did you mean 'PatchMatch'?"),
        (b'pipeline = [{ stage = "PatchMatch", gain = 0 }]', "did you mean 'grain'?"),
        (b'pipeline = [{ stage = "PatchMatch", grain = "no" }]', "grain must be a number"),
        (b'pipeline = ["PoissonBlend"]', "no earlier stage gives"),
        (b"[cluster]\nworker = 2", "cluster: unknown key 'worker'; did you mean 'workers'?"),
        (b"[cluster]\nseed = 2", "seed belongs above the first [table]"),
        (b"[detect]\nsensitivty = 1", "did you mean 'sensitivity'?"),
        (b"[detect]\nsensitivity = 50", "from 0 to 1"),
        (b'[[rules]]\nmatch = "a"\n[[rules]]\nmach = "b"', "rules: number 2: unknown key 'mach'"),
        (b"[[rules]]\nseed = 1", "needs a pattern"),
        (b'detect = "no"', "must be true, false or a table"),
        (b"seed = true", "seed: must be a whole number"),
        (b'format = "bmp"', "unknown format"),
        (b"settle = 10", "such as 45s"),
        (b'masks = "nowhere"', "there is no folder"),
        (b'masks = "C:\\Users\\masks"', "single quotes"),
        (b'mask = "in"', "did you mean 'masks'?"),
        (b"version = 2", "reads version 1"),
        (b"seed = 1\n# f\xfcr", "line 2 is not valid UTF-8"),
        (b"seed = ", "line 1"),
        pytest.param(b"seed = 0x" + b"f" * 5000, "limit of 100 digits", id="long number"),
        pytest.param(b"seed" + b".a" * 2000 + b" = 1", "limit of 32 levels", id="deep table"),
        (b"[cluster]\nworkers = 1000000", "from 1 to 4096"),
        (b'settle = "99999999999d"', "at most 36500d"),
        (b'pipeline = [{ stage = "SteeredDiffusion", layer = "image", scale = 1e9 }]', "to 1000"),
        (b'pipeline = [{ stage = "LocalWiener", edge = 1e300 }]', "to 1e+12"),
    ],
)
def test_a_wrong_job_is_refused_before_any_work(command, job, words):
    put("in/notes.txt", b"")
    put("job.toml", job + b"\n")
    status, _, err = command("archive", "in", "out", "--config", "job.toml")
    assert status == 2 and len(err.splitlines()) == 1 and "job.toml" in err and words in err
    assert not Path("out").exists()
