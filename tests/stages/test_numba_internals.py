"""The private names of Numba that scanmend uses. If the first test fails, mend `numerics/numba_internals.py`."""

import os
import subprocess
import sys
from pathlib import Path

from scanmend.stages.numerics import numba_internals

WITHOUT_A_NAME = """
import numba.core.compiler_lock as module, numpy
lock = vars(module).pop("global_compiler_lock")
from scanmend.stages.numerics import filters, numba_internals
module.global_compiler_lock = lock  # Numba itself needs it
total = filters.dilate(numpy.pad(numpy.ones((1, 1), bool), 2), 1, 1).sum()
print(*numba_internals.missing_names(), total, len(filters.dilate.stats.cache_misses))"""


def test_numba_still_has_every_private_name():
    assert numba_internals.missing_names() == []


def test_without_one_of_them_kernels_use_the_public_cache():
    def run():
        environment = os.environ | {"SCANMEND_CACHE": "cache"}
        return subprocess.check_output([sys.executable, "-c", WITHOUT_A_NAME], text=True, env=environment).split()

    assert run() == ["numba.core.compiler_lock:global_compiler_lock", "9", "1"]
    assert list(Path("cache").rglob("filters.dilate*.nbc"))
    assert run()[1:] == ["9", "0"]
