"""Following straight scratches along the film, which a network sees only where the picture is calm.

Grit in a camera or a scanner draws a line that is as faint as the grain, but as long as the frame. Averaged along its
length, it stands out even from a busy picture. Rules, staves and horizons do so too, and so a line counts only as far
as the networks believe in a fair part of it.
"""

import math

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.detect.detector import RANGE
from scanmend.stages.detect.marks import NEVER
from scanmend.stages.numerics.jit import inline, kernel

STEP = 16  # pixels of a line that are averaged
SIDE = 3  # pixels from its middle to its ground
FEWEST_STEPS = 16
STEEPEST = 0.02  # its slope from the nearest axis
FAINTEST = 0.015  # its contrast
EVENNESS = 0.4  # its least score for each step, of which a gap takes 1 and a full ridge adds 1
BELIEVED = 0.08  # the whole line gets the log-odds that this share of it reaches


def straight_scratches(logits: Floats, grey: Floats) -> Floats:
    """Give a map in which the middle of each straight scratch has the log-odds of its surest part."""
    result = np.full(logits.shape, NEVER, np.float32)
    for own, tones, target in ((logits, grey, result), (logits.T, grey.T, result.T)):
        count = tones.shape[1] // STEP
        if count >= FEWEST_STEPS:
            lines = _lines(_step_means(own, count), _ridges(_step_means(tones, count)))
            rows = np.flatnonzero((lines > NEVER).any(axis=1))
            steps = np.minimum(np.arange(tones.shape[1]) // STEP, count - 1)
            target[rows] = np.maximum(target[rows], lines[rows][:, steps])
    return result


def _step_means(plane: Floats, count: int) -> Floats:
    sums = np.einsum("ysx->ys", plane[:, : count * STEP].reshape(len(plane), count, STEP))  # faster than `mean`
    return np.ascontiguousarray(sums / np.float32(STEP))


def _ridges(means: Floats) -> Floats:
    """Measure by how much each step is brighter than both its sides, or darker."""
    padded = np.pad(means, [(SIDE, SIDE), (0, 0)], mode="edge")
    above, below = means - padded[: -2 * SIDE], means - padded[2 * SIDE :]
    return np.ascontiguousarray(np.where(above * below > 0, (above + below) / 2, 0), np.float32)


@kernel
def _lines(levels: Floats, ridges: Floats) -> Floats:
    """Trace a line from each step that is likely damage, and give the log-odds of the steps on those lines."""
    height, count = ridges.shape
    lines = np.full(ridges.shape, NEVER, np.float32)
    for y in range(1, height - 1):
        for step in range(count):
            is_crest = abs(ridges[y, step]) >= max(abs(ridges[y - 1, step]), abs(ridges[y + 1, step]), 2 * FAINTEST)
            if levels[y, step] <= -RANGE or not is_crest or lines[y, step] > NEVER:
                continue
            if not _goes_on(ridges, y, step):
                continue
            first, rows = _trace(ridges, y, step)
            if len(rows) >= FEWEST_STEPS:
                along = np.array([levels[rows[i], first + i] for i in range(len(rows))])
                level = np.sort(along)[-1 - int(BELIEVED * len(along))]
                for i, row in enumerate(rows):
                    lines[row, first + i] = max(lines[row, first + i], level)
    return lines


@inline
def _goes_on(ridges: Floats, y: int, step: int) -> bool:
    """Tell whether the steps next to one are like it, which spares most of a busy picture the search for a slope."""
    for each in range(max(step - 2, 0), min(step + 3, ridges.shape[1])):
        if ridges[y, each] / ridges[y, step] < 0.4:
            return False
    return True


@kernel
def _trace(ridges: Floats, y: int, step: int) -> tuple[int, Ints]:
    """Find the slope at which a ridge runs farthest. Give its first step, and the row of its crest at each step."""
    best, slope = 0.0, 0.0
    first, last = step, step
    for tried in np.linspace(-STEEPEST, STEEPEST, 2 * ridges.shape[1] + 1):
        before, start = _run(ridges, y, step, tried, -1)
        after, end = _run(ridges, y, step, tried, 1)
        if before + after > best:
            best, slope = before + after, tried
            first, last = start, end
    if best < EVENNESS * (last - first):
        last = first
    rows = np.empty(last - first + 1, np.int32)
    for each in range(first, last + 1):
        upper = min(max(math.floor(y + slope * STEP * (each - step)), 0), len(ridges) - 2)
        rows[each - first] = upper + ((ridges[upper + 1, each] - ridges[upper, each]) * ridges[y, step] > 0)
    return first, rows


@inline
def _run(ridges: Floats, y: int, step: int, slope: float, direction: int) -> tuple[float, int]:
    """Go along a line for as long as a ridge like that at its start outweighs the gaps. Give its score and its end."""
    start = ridges[y, step]
    least = max(FAINTEST / abs(start), 0.3)
    total, best, end = 0.0, 0.0, step
    each = step + direction
    while 0 <= each < ridges.shape[1] and total > best - 5:
        row = round(y + slope * STEP * (each - step))
        if not 0 <= row < len(ridges):
            break
        share = ridges[row, each] / start
        total += min(share, 1) if share > least else -1
        if total > best:
            best, end = total, each
        each += direction
    return best, end
