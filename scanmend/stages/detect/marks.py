"""Kernels that trace one mark and look around it. Pixels are given by flat index."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import kernel

UNSEEN, PICTURE, DAMAGE = 0, 1, 2  # what is known of a pixel
ANCHORS = 12


@kernel
def trace(relief: Floats, known: Ints, seed: int, level: float, queue: Ints) -> tuple[int, int, int]:
    """Flood the unseen pixels above `level` from the seed into `queue`, and mark them as picture.

    Gives their number, the length of their outline, and how much of that borders on an earlier piece of picture.
    """
    height, width = relief.shape
    queue[0], known[seed // width, seed % width] = seed, -1
    count, head, outline, attached = 1, 0, 0, 0
    while head < count:
        y, x = divmod(queue[head], width)
        head += 1
        for v in range(max(y - 1, 0), min(y + 2, height)):
            for u in range(max(x - 1, 0), min(x + 2, width)):
                if known[v, u] == UNSEEN and relief[v, u] > level:
                    queue[count], known[v, u] = v * width + u, -1
                    count += 1
                elif known[v, u] >= 0 and (v == y or u == x):
                    outline += 1
                    attached += known[v, u] == PICTURE
    for index in queue[:count]:
        known[index // width, index % width] = PICTURE
    return count, outline, attached


@kernel
def follow(level: Floats, relief: Floats, known: Ints, own: Ints, least: float, lowest: float) -> Ints:
    """Note a mark as damage, with all that joins it at a level above `least` and a relief above `lowest`.

    So a scratch is followed over a pale stretch of the picture, where it stands out less.
    """
    height, width = level.shape
    found, head = [index for index in own], 0  # noqa: C416 (Numba has no list() of an array)
    for index in own:
        known[index // width, index % width] = DAMAGE
    while head < len(found):
        y, x = divmod(found[head], width)
        head += 1
        for v in range(max(y - 1, 0), min(y + 2, height)):
            for u in range(max(x - 1, 0), min(x + 2, width)):
                if known[v, u] != DAMAGE and level[v, u] > least and relief[v, u] > lowest:
                    known[v, u] = DAMAGE
                    found.append(v * width + u)
    return np.array(found)


@kernel
def around(known: Ints, own: Ints, gap: int, radius: int, scratch: Ints) -> Ints:
    """An even sample of the pixels between `gap` and `radius` from a mark that are not known to be damage.

    `scratch` is zero before and after.
    """
    height, width = known.shape
    _stamp(scratch, own, gap, 1)
    anchors, step = min(1 + len(own) // 40, ANCHORS), max(1, radius // 14)
    found, count = np.empty(anchors * (2 * radius // step + 1) ** 2, np.int64), 0
    for anchor in range(anchors):
        y, x = divmod(own[anchor * len(own) // anchors], width)
        for v in range(y - radius, y + radius + 1, step):
            for u in range(
                x - radius + (v // step) % step, x + radius + 1, step
            ):  # staggered, against regular patterns
                inside = 0 <= v < height and 0 <= u < width and (v - y) ** 2 + (u - x) ** 2 <= radius**2
                if inside and not scratch[v, u] and known[v, u] != DAMAGE:
                    found[count] = v * width + u
                    count += 1
    _stamp(scratch, own, gap, 0)
    return found[:count]


@kernel
def _stamp(target: Ints, own: Ints, reach: int, value: int) -> None:
    height, width = target.shape
    for index in own:
        y, x = divmod(index, width)
        for v in range(max(y - reach, 0), min(y + reach + 1, height)):
            for u in range(max(x - reach, 0), min(x + reach + 1, width)):
                target[v, u] = value
