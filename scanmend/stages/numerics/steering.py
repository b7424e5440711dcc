"""Which way the edges run in and around a hole, as diffusion tensors."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns
from scanmend.stages.numerics.filters import blur, dilate
from scanmend.stages.numerics.jit import kernel, single

CELL = 4  # gradients are pooled over cells of this side, which makes their smoothing cheap
BROAD = 0.1  # weight of a three times wider average, which decides where nothing is known nearby
SATURATION = 0.03  # gradients above this count less than their square, so that one edge does not rule its surroundings
FLAT = 3e-5  # squared gradients below this have no direction
LEAST_ACROSS = 0.006


def steering(values: Floats, hole: Flags, unknowns: Unknowns, *, trust: float, scale: float = 2.5) -> Floats:
    """For each unknown, a tensor that diffuses along the edges nearby, and across them by (μ₂/μ₁)².

    μ are the eigenvalues of the structure tensor at `scale` pixels. Gradients in the hole have the weight `trust`.
    """
    near = np.zeros((-(-hole.shape[0] // CELL), -(-hole.shape[1] // CELL)), bool)
    near[unknowns.ys // CELL, unknowns.xs // CELL] = True
    cells = blur(_pooled(values, hole, dilate(near, 2, 2), float(trust)), 0.7 * scale / CELL)
    cells += np.float32(BROAD) * blur(cells, 3 * scale / CELL)
    return _tensors(cells, unknowns.ys, unknowns.xs)


@kernel
def _pooled(values: Floats, hole: Flags, near: Flags, trust: float) -> Floats:
    """For each cell near the hole, weighted sums of (dy², dy·dx, dx², 1)."""
    height, width, channels = values.shape
    cells = np.zeros((near.shape[0], near.shape[1], 4), np.float32)
    mean = single(0.25 / channels)
    for row in range(near.shape[0]):
        for column in range(near.shape[1]):
            if not near[row, column]:
                continue
            for y in range(row * CELL, min((row + 1) * CELL, height - 1)):
                for x in range(column * CELL, min((column + 1) * CELL, width - 1)):
                    weight = single(trust if hole[y, x] | hole[y + 1, x] | hole[y, x + 1] | hole[y + 1, x + 1] else 1)
                    yy = xy = xx = single(0)
                    for c in range(channels):
                        falling = values[y + 1, x + 1, c] - values[y, x, c]
                        rising = values[y + 1, x, c] - values[y, x + 1, c]
                        dy, dx = falling + rising, falling - rising
                        yy, xy, xx = yy + dy * dy, xy + dy * dx, xx + dx * dx
                    share = weight * mean / np.sqrt(single(1) + (yy + xx) * mean * single(SATURATION**-2))
                    cells[row, column, 0] += share * yy
                    cells[row, column, 1] += share * xy
                    cells[row, column, 2] += share * xx
                    cells[row, column, 3] += weight
    return cells


@kernel
def _tensors(cells: Floats, ys: Ints, xs: Ints) -> Floats:
    result, sums = np.empty((len(ys), 3), np.float32), np.empty(4, np.float64)
    for i in range(len(ys)):
        # A gradient lies between four pixels, so a cell's centre is at CELL / 2.
        y, x = max(ys[i] / CELL - 0.5, 0), max(xs[i] / CELL - 0.5, 0)
        top, left = int(y), int(x)
        bottom, right = min(top + 1, cells.shape[0] - 1), min(left + 1, cells.shape[1] - 1)
        for c in range(4):
            upper = cells[top, left, c] + (x - left) * (cells[top, right, c] - cells[top, left, c])
            lower = cells[bottom, left, c] + (x - left) * (cells[bottom, right, c] - cells[bottom, left, c])
            sums[c] = upper + (y - top) * (lower - upper)
        weight = sums[3] + 1e-3  # far from any trusted gradient the tensor fades to no direction
        yy, xy, xx = sums[0] / weight, sums[1] / weight, sums[2] / weight
        gap = np.sqrt((yy - xx) ** 2 + 4 * xy * xy) + 1e-20
        across = max(((max(yy + xx - gap, 0) + 2 * FLAT) / (yy + xx + gap + 2 * FLAT)) ** 2, LEAST_ACROSS)
        mean, spread = (across + 1) / 2, (across - 1) / 2 / gap
        result[i, 0], result[i, 2] = mean + spread * (yy - xx), mean - spread * (yy - xx)
        result[i, 1] = spread * 2 * xy
    return result
