"""This module owns the JIT options and the place of the disk cache, for every kernel.

Kernels are serial and release the GIL: Dask supplies the parallelism, and Numba's own
thread pool can abort the process when it is entered from several threads.
"""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.core import event

from scanmend.stages.numerics.numba_internals import cached_njit

F = TypeVar("F", bound=Callable[..., Any])

# Everything but "nnan" and "ninf": kernels use infinity for "no match yet".
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE_PARENT = Path(__file__).parents[3]

# Casts inside kernels. One integer width means one compiled version of each callee,
# and an unsigned index is not checked for wrapping around.
wide = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
single = cast(Callable[[Any], float], np.float32)


def kernel(function: F) -> F:
    """Compile `function` at its first call, and keep the machine code on disk where that is possible."""
    if folder := cache_folder():
        return cast(F, cached_njit(function, folder / _digest(function.__module__), _OPTIONS))
    return cast(F, numba.njit(**_OPTIONS)(function))


def inline(function: F) -> F:
    """Compile a small helper of kernels, which LLVM always expands in place."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


@contextlib.contextmanager
def on_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, if and when a kernel is not in the cache and has to be compiled."""
    once = functools.cache(announce)

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            once()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@functools.cache
def cache_folder() -> Path | None:
    folder = Path(os.environ.get("SCANMEND_CACHE") or platformdirs.user_cache_dir("scanmend"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@functools.cache
def _digest(module: str) -> str:
    """Hash a module and all that it imports from the package. Numba itself notices only the module."""
    source = _PACKAGE_PARENT.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    imported = re.findall(r"^from (scanmend\.[\w.]+) import", source, flags=re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_digest, imported)]).encode()).hexdigest()[:16]
