"""Diffusion tensors that follow the direction of the edges in and around a hole."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.crossings import crossing_tensors
from scanmend.stages.numerics.diffusion import Unknowns
from scanmend.stages.numerics.filters import blur, cell_means, dilate
from scanmend.stages.numerics.jit import kernel, single, unsigned
from scanmend.stages.numerics.simd import load4, store

CELL = 4  # gradients are pooled over cells of this side, which makes their smoothing cheap
WIDE_WEIGHT = 0.1  # weight of a three times wider average, which takes over where no gradient is known nearby
SATURATION = 0.015  # larger gradients are compressed, so that one strong edge does not dominate its surroundings
FLAT = 3e-6  # squared gradients below this have no direction
MIN_ACROSS = 0.003  # the smallest diffusivity across an edge
FILLED_WEIGHT = 0.3  # of the gradients of an earlier fill
CROSSING_WEIGHT = 0.22  # of the edges that cross a hole, for each cell of depth


class Steering:
    """The edges around a hole, from which tensors are made for any fill of it.

    The structure tensor is averaged over `scale` pixels. Deep in the hole, the edges that cross it are added.
    """

    def __init__(
        self, values: Floats, hole: Flags, unknowns: Unknowns, scale: float = 2.5, *, crossing: bool = True
    ) -> None:
        self.hole, self.unknowns, self.scale = hole, unknowns, scale
        shape = -(-hole.shape[0] // CELL), -(-hole.shape[1] // CELL)
        cells = unknowns.ys // CELL * shape[1] + unknowns.xs // CELL
        counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
        self.known = _pool_gradients(values, hole, dilate(counts > 0, 2, 2), False)
        self.touched, self.crossing = dilate(counts > 0, 0, 1), None
        if crossing and (lost := counts == CELL**2).any():
            means, near = cell_means(values, CELL), blur(self.known, 0.7 * scale / CELL)
            self.crossing = blur(crossing_tensors(means, near, counts > 0.4 * CELL**2, lost), 0.8)

    def tensors(self, filled: Floats | None = None) -> Floats:
        """For each unknown, a tensor that diffuses along the edges, and across them by (μ₂/μ₁)².

        μ₁ ≥ μ₂ are the eigenvalues of the structure tensor. The gradients of an earlier fill count a little too.
        """
        cells = self.known
        if filled is not None:
            cells = cells + np.float32(FILLED_WEIGHT) * _pool_gradients(filled, self.hole, self.touched, True)
        cells = blur(cells, 0.7 * self.scale / CELL)
        cells += np.float32(WIDE_WEIGHT) * blur(cells, 3 * self.scale / CELL)
        if self.crossing is not None:
            _add_crossing(cells, self.crossing, CROSSING_WEIGHT)
        return _interpolate_tensors(cells, self.unknowns.ys, self.unknowns.xs)


@kernel
def _add_crossing(cells: Floats, crossing: Floats, weight: float) -> None:
    """Add unit tensors, each as strong as the tensor that is there."""
    for y in range(cells.shape[0]):
        for x in range(cells.shape[1]):
            count = cells[y, x, 3] + 1e-3
            energy = cells[y, x, 0] + cells[y, x, 2] + FLAT * count
            for c in range(4):
                cells[y, x, c] += weight * crossing[y, x, c] * (energy if c < 3 else count)


@kernel
def _pool_gradients(values: Floats, hole: Flags, near: Flags, inside: bool) -> Floats:
    """For each cell that is `near`, sums of (dy², dy·dx, dx², 1) over its gradients inside or outside the hole."""
    height, width, channels = values.shape
    cells = np.zeros((near.shape[0], near.shape[1], 4), np.float32)
    mean = single(0.25 / channels)
    for row in range(near.shape[0]):
        for column in range(near.shape[1]):
            if not near[row, column]:
                continue
            for top in range(row * CELL, min((row + 1) * CELL, height - 1)):
                for left in range(column * CELL, min((column + 1) * CELL, width - 1)):
                    y, x, v, u = unsigned(top), unsigned(left), unsigned(top + 1), unsigned(left + 1)
                    if (hole[y, x] | hole[v, x] | hole[y, u] | hole[v, u]) != inside:
                        continue
                    yy = xy = xx = single(0)
                    for c in range(channels):
                        diagonal = values[v, u, c] - values[y, x, c]
                        antidiagonal = values[v, x, c] - values[y, u, c]
                        dy, dx = diagonal + antidiagonal, diagonal - antidiagonal
                        yy, xy, xx = yy + dy * dy, xy + dy * dx, xx + dx * dx
                    gain = mean / np.sqrt(single(1) + (yy + xx) * mean * single(SATURATION**-2))
                    cells[row, column, 0] += gain * yy
                    cells[row, column, 1] += gain * xy
                    cells[row, column, 2] += gain * xx
                    cells[row, column, 3] += single(1)
    return cells


@kernel
def _interpolate_tensors(cells: Floats, ys: Ints, xs: Ints) -> Floats:
    height, width, _ = cells.shape
    sums, planes, result = (
        np.empty((len(ys), 4), np.float32),
        np.empty((3, len(ys)), np.float32),
        np.empty((len(ys), 3), np.float32),
    )
    for i in range(len(ys)):
        # A gradient lies between four pixels, so a cell's centre is at CELL / 2.
        y, x = max(ys[i] - CELL // 2, 0), max(xs[i] - CELL // 2, 0)
        top, left, down, across = y // CELL, x // CELL, single(y % CELL / CELL), single(x % CELL / CELL)
        at, below, right = 4 * (top * width + left), 4 * width * (top + 1 < height), 4 * (left + 1 < width)
        upper = load4(cells, at) * (1 - across) + load4(cells, at + right) * across
        lower = load4(cells, at + below) * (1 - across) + load4(cells, at + below + right) * across
        store(sums, 4 * i, upper + (lower - upper) * down)
        for c in range(3):  # far from any weighted gradient, the tensor becomes isotropic
            planes[c, i] = sums[i, c] / (sums[i, 3] + single(1e-3))
    yys, xys, xxs, two = planes[0], planes[1], planes[2], single(2)
    for i in range(len(ys)):  # a loop of its own, so that it is vectorised
        yy, xy, xx = yys[i], two * xys[i], xxs[i]
        gap = np.sqrt((yy - xx) * (yy - xx) + xy * xy) + single(1e-15)
        least = max(yy + xx - gap, single(0))
        ratio = max((least + single(2 * FLAT)) / (yy + xx + gap + single(2 * FLAT)), single(MIN_ACROSS**0.5))
        mean, half_difference = (ratio * ratio + single(1)) / two, (ratio * ratio - single(1)) / two / gap
        yys[i], xys[i], xxs[i] = (
            mean + half_difference * (yy - xx),
            half_difference * xy,
            mean - half_difference * (yy - xx),
        )
    for i in range(len(ys)):
        result[i, 0], result[i, 1], result[i, 2] = yys[i], xys[i], xxs[i]
    return result
