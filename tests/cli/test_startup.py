"""A small restore starts quickly, because it skips some imports and compiles in two processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from pictures import damage, disc, scene

import scanmend
from scanmend import stages
from scanmend.stages.precompile import later_stages

WORDS = ["restore", "a.png", "--mask", "mask.png", "--overwrite", "-o", "out.png"]


def python(code, *words, **env):
    return subprocess.check_output([sys.executable, "-c", code, *words], text=True, env=os.environ | env).split()


def test_a_small_png_imports_only_what_it_needs(command):
    scanmend.save_scan(scene(), "a.png")
    scanmend.save_scan(damage() | disc(96, 112, 20), "mask.png")
    assert command(*WORDS)[0] == 0  # fills the cache
    expected = scanmend.open_scan("out.png").values
    imported = set(python("import sys; from scanmend.cli.main import program; program(); print(*sys.modules)", *WORDS))
    assert "numba" in imported and not imported & {"zarr", "distributed", "onnxruntime", "numba.np.arraymath"}
    assert np.array_equal(scanmend.open_scan("out.png"), expected)


def test_the_second_process_takes_our_own_stages_from_the_texture_backwards():
    @dataclass(frozen=True, kw_only=True)
    class Own(stages.RegionMerging):
        pass

    split, geometry, segments, texture, blend = scanmend.get_pipeline("default").stages
    assert later_stages([split, geometry, segments, texture, blend]) == [texture, segments, geometry]
    assert later_stages([split, geometry, Own(), texture, blend]) == [texture, geometry]
    assert later_stages(scanmend.get_pipeline("fast").stages) == later_stages([]) == []


@pytest.mark.parametrize("name", ["default", "grossauer"])
def test_a_rehearsal_calls_the_texture_kernels_as_a_restore_does(name):
    code = """
import sys, numpy, scanmend
from scanmend.stages.precompile import later_stages, run_on_noise
def variants():
    modules = [module for name, module in sys.modules.items() if name.startswith("scanmend.stages.texture")]
    kernels = {each for module in modules for each in vars(module).values() if hasattr(each, "signatures")}
    return sum(len(each.signatures) for each in kernels)
run_on_noise(later_stages(scanmend.get_pipeline(sys.argv[1]).stages)[:1])
print(variants())
scanmend.restore(numpy.load("image.npy"), numpy.load("mask.npy"), sys.argv[1])
print(variants())"""
    np.save("image.npy", scene()), np.save("mask.npy", damage())
    rehearsed, used = python(code, name)
    assert rehearsed == used != "0"


def test_a_missing_kernel_starts_a_second_process_that_fills_the_cache():
    code = """
import numpy, psutil
from scanmend import stages
from scanmend.stages.numerics.onion import peel
from scanmend.stages.precompile import compiling_ahead
with compiling_ahead([stages.PeronaMalik(), stages.LocalSynthesis()]):
    peel(numpy.eye(3, dtype=bool))
    print("processes", *(child.wait() for child in psutil.Process().children()))"""
    assert python(code, SCANMEND_CACHE="cache") == ["processes", "0"]
    assert list(Path("cache").rglob("pixelwise*.nbc"))
    assert python(code, SCANMEND_CACHE="cache") == ["processes"]


def test_the_second_process_ends_with_the_work():
    code = """
import numba, psutil, scanmend
from scanmend.stages.precompile import compiling_ahead
with compiling_ahead(scanmend.get_pipeline("default").stages):
    numba.njit(lambda: 0)()
    print(len(psutil.Process().children()))
print(len(psutil.Process().children()))"""
    assert python(code, SCANMEND_CACHE="cache") == ["1", "0"]
    assert not list(Path("cache").rglob("voting*.nbc"))


def test_two_processes_compile_a_kernel_once():
    code = """
import numpy
from scanmend.stages.numerics.filters import dilate
dilate(numpy.eye(3, dtype=bool), 1, 1)
print(len(dilate.stats.cache_misses))"""
    with ThreadPoolExecutor(2) as pool:
        misses = pool.map(lambda _: python(code, SCANMEND_CACHE="cache"), range(2))
    assert sorted(misses) == [["0"], ["1"]]
