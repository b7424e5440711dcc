"""Workers, caches and settings that are not as they should be."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr
from distributed import Client
from masters import MASK, damaged, put, record

import scanmend
from scanmend.restoration.fixity import sha256

WORDS = ["restore", "a.zarr", "--mask", "mask.png", "--pipeline", "fast", "-o"]


@pytest.fixture(autouse=True)
def files():
    put("a.zarr", damaged())
    put("mask.png", MASK)


@pytest.fixture
def workers_with(cluster):
    """Make the workers' `software` module give another answer."""

    def patch(name, answer):
        from scanmend.engine import software

        original = vars(software).setdefault(f"real_{name}", getattr(software, name))
        setattr(software, name, original if answer is None else lambda: answer)

    with Client(cluster, set_as_default=False) as client:
        yield lambda name, answer: client.run(patch, name, answer)
        for name in ("signature", "agents"):
            client.run(patch, name, None)


def test_workers_on_another_version_are_refused(command, cluster, workers_with):
    workers_with("signature", "scanmend 9.9")
    status, _, err = command(*WORDS, "out.zarr", "--scheduler", cluster.scheduler_address)
    assert status == 2 and "has scanmend 9.9" in err and not Path("out.zarr").exists()
    with Client(cluster), pytest.raises(scanmend.InputError, match=r"has scanmend 9\.9"):
        scanmend.restore(damaged(), MASK, "fast")


def test_a_record_names_the_workers_processor(command, cluster, workers_with):
    workers_with("agents", scanmend.engine.software.agents() | {"processor": "abacus"})
    assert command(*WORDS, "out.tif", "--record", "--scheduler", cluster.scheduler_address)[0] == 0
    assert record("out.tif")["agents"]["processor"] == "abacus"


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs between processes")
@pytest.mark.parametrize("unseen", ["input", "output"])
def test_a_worker_that_does_not_see_a_folder_fails_the_run(command, cluster, unseen):
    source, target = (
        f"/proc/self/cwd/{name}" if role == unseen else name
        for role, name in (("input", "a.zarr"), ("output", "out.zarr"))
    )
    status, _, err = command("restore", source, *WORDS[2:], target, "--scheduler", cluster.scheduler_address)
    assert status == 1 and "a worker does not see it" in err and not Path("out.zarr").exists()


@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[: len(data) // 2]], ids=["empty", "cut"])
def test_a_spoiled_kernel_cache_is_made_again(spoil):
    code = (
        "import numpy; from scanmend.stages.numerics.filters import dilate; print(dilate(numpy.eye(3) > 0, 1, 1).sum())"
    )
    for kind in ("nbc", "nbi", None):
        run = subprocess.run(
            [sys.executable, "-c", code], env=os.environ | {"SCANMEND_CACHE": "cache"}, capture_output=True
        )
        assert run.stdout.split() == [b"9"], run.stderr
        for file in Path("cache").rglob(f"*.{kind}"):
            file.write_bytes(spoil(file.read_bytes()))
    assert all(file.stat().st_size > 500 for file in Path("cache").rglob("*.nb?"))


def test_the_users_dask_and_zarr_settings_change_nothing(command):
    command(*WORDS, "plain.zarr")
    odd = {"array.chunk-size": "1KiB", "tokenize.ensure-deterministic": True, "optimization.fuse.active": False}
    with dask.config.set(odd), zarr.config.set({"default_zarr_format": 2, "array.order": "F", "json_indent": 0}):
        assert command(*WORDS, "odd.zarr", "--record")[0] == 0
        assert np.array_equal(scanmend.restore(damaged(), MASK, "fast"), scanmend.open_scan("plain.zarr"))
    assert sha256("odd.zarr") == sha256("plain.zarr")


def test_array_expressions_are_overruled_by_the_command_and_named_in_python():
    env = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-m", "scanmend", *WORDS, "out.tif"], env=env, check=True)
    run = subprocess.run(
        [sys.executable, "-c", "import scanmend; scanmend.open_scan('a.zarr')"], env=env, capture_output=True, text=True
    )
    assert "InputError" in run.stderr.splitlines()[-1] and "array.query-planning" in run.stderr
