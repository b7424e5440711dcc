"""These functions find order statistics of short lists by counting, which SIMD does faster than sorting."""

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.jit import inline, single


@inline
def select(values: Floats, count: int, rank: int, guess: float) -> float:
    """Return the value of the given rank among the first `count`. If `guess` is right, one pass is enough."""
    low = single(-np.inf)
    high = single(np.inf)
    pivot = single(guess)
    cursor = 0
    while True:
        below = up_to = np.int32(0)
        for k in range(count):
            below = np.int32(below + (values[k] < pivot))
            up_to = np.int32(up_to + (values[k] <= pivot))
        if below <= rank < up_to:
            return pivot
        low, high = (pivot, high) if up_to <= rank else (low, pivot)
        while cursor < count and not (low < values[cursor]) & (values[cursor] < high):
            cursor += 1
        if cursor == count:  # only if some values are not finite
            return pivot
        pivot = values[cursor]
        cursor = cursor + 1


@inline
def median(values: Floats, count: int, guess: float) -> float:
    """Return the median of the first `count` values, which is the lower middle one if `count` is even."""
    return select(values, count, (count - 1) // 2, guess)
