"""Keeping the editor's memory and the time of its answers bounded."""

import ctypes
import hashlib
import platform
import time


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
