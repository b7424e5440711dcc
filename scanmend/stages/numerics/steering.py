"""Diffusion tensors that follow the direction of the edges in and around a hole."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns
from scanmend.stages.numerics.filters import blur, dilate
from scanmend.stages.numerics.jit import kernel, single

CELL = 4  # gradients are pooled over cells of this side, which makes their smoothing cheap
WIDE_WEIGHT = 0.1  # weight of a three times wider average, which takes over where no gradient is known nearby
SATURATION = 0.03  # larger gradients are compressed, so that one strong edge does not dominate its surroundings
FLAT = 3e-5  # squared gradients below this have no direction
MIN_ACROSS = 0.006  # the smallest diffusivity across an edge


def steering_tensors(
    values: Floats, hole: Flags, unknowns: Unknowns, *, hole_weight: float, scale: float = 2.5
) -> Floats:
    """For each unknown, a tensor that diffuses along the edges nearby, and across them by (μ₂/μ₁)².

    μ₁ ≥ μ₂ are the eigenvalues of the structure tensor, averaged over `scale` pixels.
    Gradients in the hole have the weight `hole_weight`, and known ones 1.
    """
    near = np.zeros((-(-hole.shape[0] // CELL), -(-hole.shape[1] // CELL)), bool)
    near[unknowns.ys // CELL, unknowns.xs // CELL] = True
    cells = blur(_pool_gradients(values, hole, dilate(near, 2, 2), float(hole_weight)), 0.7 * scale / CELL)
    cells += np.float32(WIDE_WEIGHT) * blur(cells, 3 * scale / CELL)
    return _interpolate_tensors(cells, unknowns.ys, unknowns.xs)


@kernel
def _pool_gradients(values: Floats, hole: Flags, near: Flags, hole_weight: float) -> Floats:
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
                    in_hole = hole[y, x] | hole[y + 1, x] | hole[y, x + 1] | hole[y + 1, x + 1]
                    weight = single(hole_weight if in_hole else 1)
                    yy = xy = xx = single(0)
                    for c in range(channels):
                        diagonal = values[y + 1, x + 1, c] - values[y, x, c]
                        antidiagonal = values[y + 1, x, c] - values[y, x + 1, c]
                        dy, dx = diagonal + antidiagonal, diagonal - antidiagonal
                        yy, xy, xx = yy + dy * dy, xy + dy * dx, xx + dx * dx
                    gain = weight * mean / np.sqrt(single(1) + (yy + xx) * mean * single(SATURATION**-2))
                    cells[row, column, 0] += gain * yy
                    cells[row, column, 1] += gain * xy
                    cells[row, column, 2] += gain * xx
                    cells[row, column, 3] += weight
    return cells


@kernel
def _interpolate_tensors(cells: Floats, ys: Ints, xs: Ints) -> Floats:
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
        weight = sums[3] + 1e-3  # far from any weighted gradient, the tensor becomes isotropic
        yy, xy, xx = sums[0] / weight, sums[1] / weight, sums[2] / weight
        gap = np.sqrt((yy - xx) ** 2 + 4 * xy * xy) + 1e-20
        across = max(((max(yy + xx - gap, 0) + 2 * FLAT) / (yy + xx + gap + 2 * FLAT)) ** 2, MIN_ACROSS)
        mean, half_difference = (across + 1) / 2, (across - 1) / 2 / gap
        result[i, 0], result[i, 2] = mean + half_difference * (yy - xx), mean - half_difference * (yy - xx)
        result[i, 1] = half_difference * 2 * xy
    return result
