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


def test_damaged_or_exchanged_machine_code_is_compiled_again(tmp_path):
    def misses():
        compiled = numba_internals.cached_njit(doubled, tmp_path, {})
        assert (compiled(2), compiled(0.25)) == (4, 0.5)
        return len(compiled.stats.cache_misses)

    assert (misses(), misses()) == (2, 0)
    files = sorted(tmp_path.rglob("*.nbc"))
    for file, data in zip(files, [each.read_bytes() for each in files][::-1], strict=True):
        file.write_bytes(data)
    assert (misses(), misses()) == (2, 0)
    for file in files:
        data = file.read_bytes()
        file.write_bytes(data[:200] + bytes(1000) + data[1200:])
    assert (misses(), misses()) == (2, 0)


def doubled(value):
    return 2 * value
