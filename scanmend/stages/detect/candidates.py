"""The marks that the network proposes, and the features by which each is then judged as a whole."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import box_mean, dilate
from scanmend.stages.numerics.jit import inline, kernel

FLOOR, PEAK = -0.7, 0.25  # a mark extends as far as the logits are above the first, and must reach the second
CERTAIN = 2.5  # the logit from which a cell counts as damaged
CLEAN = -6  # a logit below this says no more than that the ground is clean
CELL = 8  # the side of the squares in which the surroundings are summed up
NEAR = 6  # cells around a mark that count as its surroundings
WIDE = 12  # pixels of width from which a mark's halo is two pixels, and not one
FEATURES = (
    "constant",
    "mean logit",
    "peak logit",
    "logit around",
    "area",
    "width",
    "contrast",
    "strength",
    "texture",
    "clutter",
    "prevalence",
)
Prevalence = tuple[float, float]  # the shares of a scan's cells that hold certain dark damage, and bright damage


class Candidates(NamedTuple):
    """Mark n has the label n + 1."""

    labels: Ints
    features: Floats  # (mark, feature)

    def feature(self, name: str) -> Floats:
        return self.features[:, FEATURES.index(name)]

    @property
    def widths(self) -> Floats:
        """From area and outline: the diameter of a disc, and about twice the width of a line."""
        return np.asarray(16 / math.pi * np.exp(self.feature("width")))

    def with_halos(self, values: Ints) -> Ints:
        """A map with each mark's value on the mark and its halo. Where those meet, it has the greatest."""
        return _with_halos(self.labels, values, self.widths > WIDE)


def prevalence(outputs: Sequence[Floats]) -> Prevalence:
    """From the network's (2, y, x) outputs for some samples of a scan."""
    damaged, cells = np.zeros(2), 0
    for logits in outputs:
        ys, xs = np.nonzero(logits[0] > CERTAIN)
        found = np.zeros((2, *(-(-side // CELL) for side in logits.shape[1:])), bool)
        found[(logits[1, ys, xs] > 0).astype(int), ys // CELL, xs // CELL] = True
        damaged, cells = damaged + found.sum(axis=(1, 2)), cells + found[0].size
    return float(damaged[0] / max(cells, 1)), float(damaged[1] / max(cells, 1))


def candidates(grey: Floats, logits: Floats, damage: Prevalence, allowed: Flags | None = None) -> Candidates:
    """The connected components of the likely pixels, among those that are `allowed`."""
    logits = np.ascontiguousarray(logits, np.float32)
    likely = logits[0] > FLOOR if allowed is None else (logits[0] > FLOOR) & allowed
    labels, count = ndimage.label(likely, np.ones((3, 3)), np.int32)
    if not count:
        return Candidates(labels, np.zeros((0, len(FEATURES)), np.float32))
    sums, boxes = _sum_marks(grey, logits, labels, count)
    area, outline, logit, peak, bright, level, beside, beside_logit, beside_level = sums.T
    cells = _sum_cells(grey, box_mean(grey, 5), dilate(likely, 4, 4))
    contrast = np.where(beside > 0, level / area - beside_level / np.maximum(beside, 1), 0)
    texture, clutter = _surroundings(cells, boxes).T
    shares = np.log(0.001 + np.array(damage))
    features = (
        np.ones(count),
        logit / area,
        peak,
        np.maximum(beside_logit / np.maximum(beside, 1), CLEAN),
        np.log(area),
        np.log(area / outline),
        contrast,
        np.log(0.02 + abs(contrast)),
        np.log(0.003 + texture),
        np.log(0.01 + clutter),
        np.where(bright > 0, shares[1], shares[0]),
    )
    return Candidates(labels, np.stack(features, axis=1).astype(np.float32))


@kernel
def _sum_marks(grey: Floats, logits: Floats, labels: Ints, count: int) -> tuple[Floats, Ints]:
    """Sums over each mark and over the pixels three steps outside it, and the first and last of its cells."""
    height, width = labels.shape
    sums, boxes = np.zeros((count, 9), np.float64), np.zeros((count, 4), np.int32)
    for y in range(height):
        for x in range(width):
            n = labels[y, x] - 1
            if n < 0:
                continue
            if not sums[n, 0]:
                sums[n, 3], boxes[n, 0], boxes[n, 1] = FLOOR, y // CELL, x // CELL
            boxes[n, 1], boxes[n, 2], boxes[n, 3] = min(boxes[n, 1], x // CELL), y // CELL, max(boxes[n, 3], x // CELL)
            sums[n, 0] += 1
            sums[n, 2] += logits[0, y, x]
            sums[n, 3] = max(sums[n, 3], logits[0, y, x])
            sums[n, 4] += logits[1, y, x]
            sums[n, 5] += grey[y, x]
            for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                if _label(labels, y + dy, x + dx) <= 0:
                    sums[n, 1] += 1
                    if _label(labels, y + 3 * dy, x + 3 * dx) == 0:
                        sums[n, 6] += 1
                        sums[n, 7] += logits[0, y + 3 * dy, x + 3 * dx]
                        sums[n, 8] += grey[y + 3 * dy, x + 3 * dx]
    return sums, boxes


@inline
def _label(labels: Ints, y: int, x: int) -> int:
    return int(labels[y, x] if 0 <= y < labels.shape[0] and 0 <= x < labels.shape[1] else -1)


@kernel
def _sum_cells(grey: Floats, smooth: Floats, covered: Flags) -> Floats:
    """For each cell the count, sum and peak of the fine detail away from all marks."""
    height, width = grey.shape
    cells = np.zeros(((height + CELL - 1) // CELL, (width + CELL - 1) // CELL, 3), np.float32)
    for y in range(height):
        row = cells[y // CELL]
        for x in range(width):
            if not covered[y, x]:
                detail, n = abs(grey[y, x] - smooth[y, x]), x // CELL
                row[n, 0], row[n, 1], row[n, 2] = row[n, 0] + 1, row[n, 1] + detail, max(row[n, 2], detail)
    return cells


@kernel
def _surroundings(cells: Floats, boxes: Ints) -> Floats:
    """Around each mark the mean detail, and a mean of the cells' peak details that favours the largest."""
    result = np.empty((len(boxes), 2), np.float32)
    for n in range(len(boxes)):
        count = detail = powers = 0.0
        for y in range(max(boxes[n, 0] - NEAR, 0), min(boxes[n, 2] + NEAR + 1, cells.shape[0])):
            for x in range(max(boxes[n, 1] - NEAR, 0), min(boxes[n, 3] + NEAR + 1, cells.shape[1])):
                count, detail = count + cells[y, x, 0], detail + cells[y, x, 1]
                powers += cells[y, x, 0] * cells[y, x, 2] ** 4
        result[n, 0] = detail / count if count else 0.1
        result[n, 1] = np.sqrt(np.sqrt(powers / count)) if count else 0.3
    return result


@kernel
def _with_halos(labels: Ints, values: Ints, wide: Flags) -> Ints:
    height, width = labels.shape
    result = np.zeros((height, width), values.dtype)
    for y in range(height):
        for x in range(width):
            n = labels[y, x] - 1
            if n < 0 or not values[n]:
                continue
            for v in range(max(y - 2, 0), min(y + 3, height)):
                for u in range(max(x - 2, 0), min(x + 3, width)):
                    if (v - y) ** 2 + (u - x) ** 2 <= (5 if wide[n] else 1):
                        result[v, u] = max(result[v, u], values[n])
    return result
