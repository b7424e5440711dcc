"""Order statistics of short lists, by counting, which SIMD does faster than a sort could move them."""

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.jit import inline, single


@inline
def select(values: Floats, count: int, rank: int, guess: float) -> float:
    """The value that sorting the first `count` would put at index `rank`. A right `guess` needs only one pass."""
    low, high, pivot, next_one = single(-np.inf), single(np.inf), single(guess), 0
    while True:
        below = up_to = np.int32(0)
        for k in range(count):
            below, up_to = np.int32(below + (values[k] < pivot)), np.int32(up_to + (values[k] <= pivot))
        if below <= rank < up_to:
            return pivot
        low, high = (pivot, high) if up_to <= rank else (low, pivot)
        while next_one < count and not (low < values[next_one]) & (values[next_one] < high):
            next_one += 1
        if next_one == count:  # only if some values are not finite
            return pivot
        pivot, next_one = values[next_one], next_one + 1


@inline
def median(values: Floats, count: int, guess: float) -> float:
    """The median of the first `count` values, and the lower of the two middle ones if `count` is even."""
    return select(values, count, (count - 1) // 2, guess)
