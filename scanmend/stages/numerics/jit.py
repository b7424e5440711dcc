"""The JIT options and the place of the disk cache, for every kernel.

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

import filelock
import numba
import numpy as np
import platformdirs
from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# Everything but "nnan" and "ninf": kernels use infinity for "no match yet".
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE_PARENT = Path(__file__).parents[3]
_LONGEST_WAIT = 60  # seconds, for a process that is compiling the same kernel and may have been suspended

# Casts inside kernels. One integer width means one compiled version of each callee,
# and an unsigned index is not checked for wrapping around.
wide = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
single = cast(Callable[[Any], float], np.float32)


class _CachedResults(caching.CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, result: Any) -> tuple[Any, ...]:
        # Loading a callee's environment imports its module, which for `min` imports LAPACK. An empty one is never read.
        *parts, environments = super().reduce(result)
        return *parts, [environment for environment in environments if environment.consts]


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba does not sync its cache, so a power cut can leave empty files. They and a full disk only cost a compile."""

    _impl_class = _CachedResults

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first imports all that it can compile. Machine code needs only the runtime.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: F) -> F:
    """Compile `function` at its first call, and keep the machine code on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    if folder := cache_folder():
        compiled.compile = functools.partial(_compile_or_load, compiled, folder / _digest(function.__module__))
    return cast(F, compiled)


def _compile_or_load(compiled: Any, folder: Path, signature: Any) -> Any:
    """Under a file lock, so that another process waits for the kernel and then finds it in the cache.

    Locks are taken from caller to callee, and no kernel is recursive, so processes cannot deadlock.
    """
    with global_compiler_lock, contextlib.ExitStack() as stack:
        if not isinstance(compiled._cache, _ForgivingCache):
            _open_cache(compiled, folder)
        with contextlib.suppress(OSError, NotImplementedError):  # a timeout, or a file system without locks
            stack.enter_context(filelock.FileLock(folder / f"{compiled.__name__}.lock", timeout=_LONGEST_WAIT))
        return type(compiled).compile(compiled, signature)


def _open_cache(compiled: Any, folder: Path) -> None:
    # Numba reads this setting only now, so the caller's own kernels are not redirected.
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        with contextlib.suppress(RuntimeError):  # Numba found no folder to write to
            compiled._cache = _ForgivingCache(compiled.py_func)
    finally:
        numba.config.CACHE_DIR = before


def inline(function: F) -> F:
    """A small helper of kernels, which LLVM always expands in place."""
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
    """A hash of a module and all that it imports from the package. Numba itself notices only the module."""
    source = _PACKAGE_PARENT.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    imported = re.findall(r"^from (scanmend\.[\w.]+) import", source, flags=re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_digest, imported)]).encode()).hexdigest()[:16]
