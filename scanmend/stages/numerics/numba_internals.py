"""This module holds every use of a private name of Numba, for a disk cache that loads quickly and forgives damage.

If one of the names is gone, kernels fall back on Numba's public `cache=True`, which starts more slowly, and
`tests/stages/test_numba_internals.py` fails.
"""

import contextlib
import functools
import pickle
import pkgutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numba

PRIVATE_NAMES = (
    "numba.core.caching:CompileResultCacheImpl.rebuild",
    "numba.core.caching:CompileResultCacheImpl.reduce",
    "numba.core.caching:FunctionCache._impl_class",
    "numba.core.caching:FunctionCache._load_overload",
    "numba.core.caching:FunctionCache.flush",
    "numba.core.caching:FunctionCache.load_overload",
    "numba.core.caching:FunctionCache.save_overload",
    "numba.core.compiler_lock:global_compiler_lock",
    "numba.core.runtime:rtsys.initialize",
    "numba.core.serialize:dumps",
)
LONGEST_WAIT = 60  # seconds, for a process that is compiling the same kernel and may have been suspended


@functools.cache
def missing_names() -> list[str]:
    """List the private names that the installed Numba lacks."""
    dispatcher = numba.njit(lambda: None)
    missing = [f"Dispatcher.{name}" for name in ("_cache", "compile") if not hasattr(dispatcher, name)]
    for name in PRIVATE_NAMES:
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            missing.append(name)
    return missing


def cached_njit(function: Callable[..., Any], folder: Path, options: dict[str, Any]) -> Any:
    """Do as `numba.njit` does, and keep the machine code in a folder if that can be written to."""
    compiled = numba.njit(**options)(function)
    if missing_names():
        with _cache_in(folder):
            compiled = numba.njit(cache=True, **options)(function)
    else:
        compiled.compile = functools.partial(_compile_or_load, compiled, folder)
    return compiled


@contextlib.contextmanager
def _cache_in(folder: Path) -> Iterator[None]:
    """Send the caches that are opened in this context to a folder. The user's own kernels are not redirected."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        with contextlib.suppress(RuntimeError):  # Numba found no folder to write to
            yield
    finally:
        numba.config.CACHE_DIR = before


def _compile_or_load(compiled: Any, folder: Path, signature: Any) -> Any:
    """Compile under a file lock, so that another process waits for the kernel and then finds it in the cache.

    Locks are taken from caller to callee, and no kernel is recursive, so processes cannot deadlock.
    """
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock, contextlib.ExitStack() as stack:
        if not isinstance(compiled._cache, _forgiving_cache()):
            with _cache_in(folder):
                compiled._cache = _forgiving_cache()(compiled.py_func)
        with contextlib.suppress(OSError, NotImplementedError):  # a timeout, or a file system without locks
            stack.enter_context(filelock.FileLock(folder / f"{compiled.__name__}.lock", timeout=LONGEST_WAIT))
        return type(compiled).compile(compiled, signature)


@functools.cache
def _forgiving_cache() -> type:
    """Define the class of the cache. That is left until its private base classes are known to exist."""
    from numba.core import caching, serialize
    from numba.core.runtime import rtsys

    class CachedResults(caching.CompileResultCacheImpl):  # type: ignore[misc]
        """These results carry a checksum, because damaged machine code kills the process that loads it."""

        def reduce(self, result: Any) -> tuple[int, bytes]:
            # Loading a callee's environment imports its module, which for `min` imports LAPACK. An empty environment
            # is never read, so it is left out.
            *fields, environments = super().reduce(result)
            data = serialize.dumps((*fields, [environment for environment in environments if environment.consts]))
            return zlib.crc32(data), data

        def rebuild(self, context: Any, payload: tuple[int, bytes]) -> Any:
            checksum, data = payload
            if zlib.crc32(data) != checksum:
                raise ValueError("the file is damaged")
            return super().rebuild(context, pickle.loads(data))

    class ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
        """With this cache a full disk, or the damaged files that a power cut leaves, only cost a compile."""

        _impl_class = CachedResults

        def load_overload(self, signature: Any, context: Any) -> Any:
            # Numba's own method first imports all that it can compile. Machine code needs only the runtime.
            rtsys.initialize(context)
            with contextlib.suppress(Exception):
                result = self._load_overload(signature, context)
                # The index is written before the file that it names, so that may still be another signature's.
                if result is None or tuple(result.signature.args) == tuple(getattr(signature, "args", signature)):
                    return result
            with contextlib.suppress(OSError):
                self.flush()
            return None

        def save_overload(self, *arguments: Any) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(*arguments)

    return ForgivingCache
