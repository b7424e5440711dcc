"""This module has the cache that holds decoded parts of files, and the editor's tiles and fills."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

T = TypeVar("T")
ENTRY_BYTES = 500  # for the key and the bookkeeping


class Cache(Generic[T]):
    """This thread-safe cache drops the least recently used values once they exceed a size.

    With `spare`, each key is a tuple whose first item names a group. The last `spare` values of each of the last
    `spare` groups then stay, however large they are.
    """

    def __init__(self, mebibytes: int, size_of: Callable[[T], int] = lambda value: 0, *, spare: int = 0) -> None:
        self.capacity = mebibytes << 20
        self.size_of = size_of
        self.spare = spare
        self.size = 0
        self.values: OrderedDict[Any, T] = OrderedDict()  # the oldest first
        self.group_sizes: dict[Any, int] = {}  # the oldest first
        self.pending: dict[Any, Future[T]] = {}
        self.lock = threading.Lock()

    def peek(self, key: Any) -> T | None:
        """Return the value if the cache has it."""
        with self.lock:
            return self._use(key) if key in self.values else None

    def get(self, key: Any, make: Callable[[], T]) -> T:
        """Return the value, and make it if it is missing. Threads that ask at the same time share one call."""
        with self.lock:
            if key in self.values:
                return self._use(key)
            is_first = key not in self.pending
            future = self.pending.setdefault(key, Future())
        if is_first:
            try:
                value = make()
                self.put(key, value)
                future.set_result(value)
            except BaseException as error:
                future.set_exception(error)
            with self.lock:
                del self.pending[key]
        return future.result()

    def put(self, key: Any, value: T) -> None:
        size = self.size_of(value) + ENTRY_BYTES
        if size > self.capacity and not self.spare:
            return
        with self.lock:
            if key in self.values:
                self._drop(key)
            self.values[key] = value
            self.size += size
            self._count(key, 1)
            while self.size > self.capacity and (oldest := self._oldest_unspared()) is not None:
                self._drop(oldest)

    def _use(self, key: Any) -> T:
        self.values.move_to_end(key)
        self._count(key, 0)
        return self.values[key]

    def _count(self, key: Any, added: int) -> None:
        """Add to the size of the key's group, and make that group the newest."""
        if self.spare:
            self.group_sizes[key[0]] = self.group_sizes.pop(key[0], 0) + added

    def _drop(self, key: Any) -> None:
        self.size -= self.size_of(self.values.pop(key)) + ENTRY_BYTES
        if self.spare:
            self.group_sizes[key[0]] -= 1
            if not self.group_sizes[key[0]]:
                del self.group_sizes[key[0]]

    def _oldest_unspared(self) -> Any:
        spared = {group for group, size in list(self.group_sizes.items())[-self.spare :] if size <= self.spare}
        return next((key for key in self.values if not (spared and key[0] in spared)), None)
