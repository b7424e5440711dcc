"""Keeping the editor's memory and the time of its answers bounded."""

import ctypes
import hashlib
import platform
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Generic, TypeVar

from cachetools import LRUCache

T = TypeVar("T")
ENTRY_BYTES = 500  # for the key and the bookkeeping


class Cache(Generic[T]):
    """The values used last. Threads that want the same value at once share the making of it."""

    def __init__(self, mebibytes: int, size_of: Callable[[T], int] = lambda value: 0) -> None:
        self.values = LRUCache[Hashable, T](mebibytes << 20, lambda value: size_of(value) + ENTRY_BYTES)
        self.pending: dict[Hashable, Future[T]] = {}
        self.lock = threading.Lock()

    def peek(self, key: Hashable) -> T | None:
        with self.lock:
            return self.values.get(key)

    def put(self, key: Hashable, value: T) -> None:
        with self.lock:
            if self.values.getsizeof(value) <= self.values.maxsize:
                self.values[key] = value

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self.lock:
            if key in self.values:
                return self.values[key]
            mine = key not in self.pending
            future = self.pending[key] = Future() if mine else self.pending[key]
        if mine:
            try:
                self.put(key, value := make())
                future.set_result(value)
            except BaseException as error:
                future.set_exception(error)
            with self.lock:
                del self.pending[key]
        return future.result()


class Budget:
    """The time for one answer. What is not done by then is left out, and the page asks again if it still cares."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.exceeded = seconds, False
        self.deadline: float | None = None

    def allows(self) -> bool:
        """Ask before each piece of new work. The first is always allowed, so that every answer gets further."""
        if self.deadline is None:
            self.deadline = time.monotonic() + self.seconds
        elif time.monotonic() >= self.deadline:
            self.exceeded = True
        return not self.exceeded


def share_one_heap() -> None:
    """glibc gives each thread a heap, and what one thread frees of a cache is then of no use to the next."""
    if platform.libc_ver()[0] == "glibc":
        arena_max = -8
        ctypes.CDLL(None).mallopt(arena_max, 1)


def digest(*parts: object) -> str:
    """Of bytes, and of values whose `repr` says all about them."""
    result = hashlib.sha256()
    for part in parts:
        result.update(hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest())
    return result.hexdigest()[:24]
