"""This module gives the editor's caches their keys and one heap, and each answer a time limit."""

import ctypes
import hashlib
import platform
import time


class Budget:
    """A budget is the time for one answer.

    What is not done by then is left out, and the page asks again if it still cares.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.exceeded = False
        self.deadline: float | None = None

    def allows(self) -> bool:
        """Tell whether new work may begin. The first call always allows it, so that every answer gets further."""
        if self.deadline is None:
            self.deadline = time.monotonic() + self.seconds
        elif time.monotonic() >= self.deadline:
            self.exceeded = True
        return not self.exceeded


def share_one_heap() -> None:
    """Stop glibc from giving each thread a heap, in which what one frees of a cache is of no use to the next."""
    if platform.libc_ver()[0] == "glibc":
        arena_max = -8
        ctypes.CDLL(None).mallopt(arena_max, 1)


def digest(*parts: object) -> str:
    """Hash bytes, and values whose `repr` says all about them."""
    result = hashlib.sha256()
    for part in parts:
        result.update(hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest())
    return result.hexdigest()[:24]
