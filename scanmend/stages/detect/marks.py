"""Shaping marks in a map of log-odds.

These operations do not depend on the sensitivity. So that stays a mere threshold, and a higher one always marks more.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.detect.detector import RANGE
from scanmend.stages.numerics.filters import block_means, box_mean, dilate
from scanmend.stages.numerics.jit import inline, kernel

NEVER = -20.0  # log-odds that no sensitivity marks
LIKELY, DAMAGED = 2, 0.001  # a picture is taken to be damaged if this share of it has log-odds above that
CAUTION = 3.0  # log-odds more that a mark needs in a picture with a tenth of that share, or less
DIRECTIONS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))
SQUARE = 8  # the side of the squares in which the ground is judged
PLAIN, BUSY = 0.01, 0.03  # the root mean square of the detail of such grounds
DETAIL = 0.05  # the contrast from which a pixel beside a mark may be part of the picture


def caution_for(maps: Sequence[Floats]) -> float:
    """Give the log-odds more that a mark needs in a picture with next to no other, since damage seldom comes alone."""
    share = sum(np.count_nonzero(each > LIKELY) for each in maps) / max(sum(each.size for each in maps), 1)
    return CAUTION * min(max(math.log10(DAMAGED / (share + 1e-9)), 0), 1)


def with_hysteresis(logits: Floats, allowance: float) -> Floats:
    """Let a pixel fall short of the threshold by `allowance`, if such pixels connect it to one that passes."""
    logits = np.ascontiguousarray(logits, np.float32)
    seeds = np.flatnonzero(logits > -RANGE)
    return _flooded(logits, seeds[np.argsort(-logits.ravel()[seeds])], allowance)


@kernel
def _flooded(logits: Floats, seeds: Ints, allowance: float) -> Floats:
    """This is a grey reconstruction by dilation, from the highest seed down."""
    height, width = logits.shape
    result = logits.copy()
    queue = np.empty(logits.size, np.int32)
    queued = np.zeros(logits.shape, np.bool_)
    for seed in seeds:
        if result[seed // width, seed % width] > logits[seed // width, seed % width]:
            continue  # a higher flood has passed over it
        queue[0] = seed
        first = 0
        count = 1
        while count:
            y, x = divmod(queue[first], width)
            first, count = first + 1 if first + 1 < len(queue) else 0, count - 1
            queued[y, x] = False
            for v in range(max(y - 1, 0), min(y + 2, height)):
                for u in range(max(x - 1, 0), min(x + 2, width)):
                    level = min(result[y, x], np.float32(logits[v, u] + allowance))
                    if level > result[v, u] and level > -RANGE:
                        result[v, u] = level
                        if not queued[v, u]:
                            queue[(first + count) % len(queue)] = v * width + u
                            queued[v, u] = True
                            count = count + 1
    return result


def plainness(grey: Floats, marked: Flags) -> Floats:
    """Say how plain the ground around each pixel is, from 0 to 1. The marks are no part of the ground."""
    half = block_means(grey[..., None], 2)[..., 0]
    known = ~dilate(marked, 4, 5)[::2, ::2]
    sums = box_mean(block_means(np.dstack([(half - box_mean(half, 5)) ** 2 * known, known]), SQUARE // 2), 5)
    detail = np.where(sums[..., 1] > 0.2, np.sqrt(sums[..., 0] / (sums[..., 1] + 1e-6)) + 1e-6, BUSY)
    squares = np.clip(np.log(BUSY / detail) / math.log(BUSY / PLAIN), 0, 1).astype(np.float32)
    return np.ascontiguousarray(squares.repeat(SQUARE, axis=1)[:, : grey.shape[1]].repeat(SQUARE, axis=0)[: len(grey)])


@kernel
def with_halo(logits: Floats, grey: Floats, plain: Floats, radius: int, floor: float) -> Floats:
    """Widen each mark by `radius`, and on a plain ground by a pixel more, to take in any ring from sharpening.

    A mark is not widened onto a detail that stands out strongly the other way, like a digit beside a scratch.
    Log-odds of `floor` or less are left as they are.
    """
    result = logits.copy()
    for y in range(logits.shape[0]):
        for x in range(logits.shape[1]):
            level = logits[y, x]
            if level <= floor:
                continue
            reach = radius + (plain[y, x] > 0.5)
            for dy, dx in DIRECTIONS:
                if logits[_clamped(grey, y + dy, x + dx)] >= level:
                    continue  # that pixel's halo reaches farther
                steps = int(reach * math.sqrt(0.5)) if dy and dx else reach
                ground = grey[_clamped(grey, y + (reach + 2) * dy, x + (reach + 2) * dx)]
                inner = _clamped(grey, y - dy, x - dx)
                contrast = grey[y, x] - ground + (logits[inner] >= level) * (grey[inner] - ground)
                for step in range(1, steps + 1):
                    place = _clamped(grey, y + step * dy, x + step * dx)
                    if (ground - grey[place]) * math.copysign(1, contrast) > max(DETAIL, abs(contrast) / 5):
                        break
                    result[place] = max(result[place], level)
    return result


@inline
def _clamped(plane: Floats, y: int, x: int) -> tuple[int, int]:
    return min(max(y, 0), plane.shape[0] - 1), min(max(x, 0), plane.shape[1] - 1)


def wider_than(marked: Flags, size: float) -> Flags:
    """Find the marks that hold a disc wider than `size`. The thin cracks that run from them are not part of them."""
    inside = int(size / 2 / math.sqrt(2))
    if dilate(~marked, inside, inside).all():
        return np.zeros_like(marked)
    depth = ndimage.distance_transform_edt(np.pad(marked, 1))[1:-1, 1:-1]
    neck = size / 6
    bodies, _ = ndimage.label(depth > neck)
    wide = np.isin(bodies, np.unique(bodies[depth > (size + 1) / 2]))
    return np.asarray(ndimage.distance_transform_edt(~wide) <= 1.5 * neck + 2) if wide.any() else wide
