"""Whatever can change a result changes its key."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from masters import MASK, damaged, put_pair, record

import scanmend
from scanmend.graphs.declare.description import describe

STAGE = """
import functools, numpy as np
from dataclasses import dataclass
from scanmend import Pipeline, stages
from parts import *

@dataclass(frozen=True, kw_only=True)
class Mapped(stages.Filler):
    function: object
    def fill(self, values, window):
        return self.function(values)

pipeline = Pipeline(Mapped(layer="image", function=function))
"""
PARTS = [
    "import numpy, scipy.fft\nSHIFT = {{0.5: numpy.fft.fft, 0.75: scipy.fft.fft}}[{}]\n"
    "def function(v): return SHIFT(v).real",
    "def function(values): return values * {} * len(ALL)\nALL = {{function}}",
    "import functools\nclass By:\n def __init__(self, k): functools.update_wrapper(self, abs); self.k = k\n"
    " def __call__(self, values): return values * self.k\nfunction = By({})",
    "function = lambda values: values * {}",
    "def function(values, gain={}): return values * gain",
    "GAIN = {}\ndef function(values): return values * GAIN",
    "def helper(): return {}\ndef function(values): return values * helper()",
    "function = (lambda gain: lambda values: values * gain)({})",
    "import functools, numpy\nfunction = functools.partial(numpy.multiply, {})",
    "class Gain:\n def __init__(self, by): self.by = {{by}}\n"
    " def __call__(self, v): return v * max(self.by)\nfunction = Gain({})",
    "import numpy\nTABLE = numpy.zeros(5000)\nTABLE[2500] = {}\ndef function(values): return values * TABLE.max()",
]


@pytest.fixture
def declare(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("mine.py").write_text(STAGE)

    def declare(parts):
        Path("parts.py").write_text(parts)
        sys.modules.pop("parts", None)
        return scanmend.get_pipeline("mine.py:pipeline")

    yield declare
    sys.modules.pop("parts", None)


@pytest.mark.parametrize("parts", PARTS, ids=range(len(PARTS)))
def test_a_changed_parameter_changes_the_description_and_the_token(declare, parts):
    keys = []
    for gain in (0.5, 0.5, 0.75):
        pipeline = declare(parts.format(gain))
        keys.append((describe(pipeline), pipeline.apply(damaged(), MASK).restored.data.name))
    assert keys[0] == keys[1] and keys[0][0] != keys[2][0] and keys[0][1] != keys[2][1]


def test_the_description_is_the_same_in_another_process(declare):
    code = "import json, scanmend, scanmend.graphs.declare.description as d"
    code += "; print(json.dumps(d.describe(scanmend.get_pipeline('mine.py:pipeline'))))"
    assert describe(declare(PARTS[-2].format(0.5))) == json.loads(subprocess.check_output([sys.executable, "-c", code]))


def test_an_archive_redoes_a_changed_function_but_not_a_record_without_its_identity(archive, declare):
    put_pair("a.tif")
    for gain, expected in ((0.5, "1 restored"), (0.5, "1 unchanged"), (0.75, "1 restored")):
        declare(PARTS[5].format(gain))
        assert expected in archive('pipeline = "mine.py:pipeline"')[1]
    older = record("out/a.tif")
    del older["pipeline"]["stages"][0]["identity_sha256"]
    Path("out/a.tif.record.json").write_text(json.dumps(older))
    assert "1 unchanged" in archive('pipeline = "mine.py:pipeline"')[1]


@pytest.mark.parametrize(
    "parts", ["import deeper\ndef function(v): return v * deeper.GAIN", "def function(v):\n import deeper"]
)
def test_an_edit_to_a_module_that_a_function_imports_is_a_change(declare, parts):
    descriptions = []
    for gain in (0.5, 0.75):
        Path("deeper.py").write_text(f"GAIN = {gain}")
        descriptions.append(describe(declare(parts)))
        sys.modules.pop("deeper", None)
    assert descriptions[0] != descriptions[1]
