"""This module makes diffusion tensors that follow the direction of the edges in and around a hole."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.crossings import crossing_tensors
from scanmend.stages.numerics.diffusion import Unknowns
from scanmend.stages.numerics.filters import block_means, blur, dilate
from scanmend.stages.numerics.jit import kernel, single, unsigned
from scanmend.stages.numerics.simd import load4, store

BLOCK = 4  # gradients are pooled over blocks of this side, which makes their smoothing cheap
WIDE_WEIGHT = 0.1  # weight of a three times wider average, which takes over where no gradient is known nearby
SATURATION = 0.015  # larger gradients are compressed, so that one strong edge does not dominate its surroundings
FLAT = 3e-6  # squared gradients below this have no direction
MOST_FLATNESS = 8  # times that, on a reduced picture; more would bend a slanted horizon
MIN_ACROSS = 0.003  # the smallest diffusivity across an edge
FILLED_WEIGHT = 0.3  # the weight of the gradients of an earlier fill
CROSSING_WEIGHT = 0.22  # the weight of the edges that cross a hole, for each block of depth


class Steering:
    """This measures the edges around a hole once, and makes diffusion tensors from them for any fill of the hole.

    The structure tensor is averaged over `scale` pixels. Deep in the hole, the edges that cross it are added. On a
    picture that is `reduced` several times, smooth shading is steeper, so more of it counts as flat.
    """

    def __init__(
        self,
        values: Floats,
        hole: Flags,
        unknowns: Unknowns,
        scale: float = 2.5,
        *,
        crossing: bool = True,
        reduced: int = 1,
    ) -> None:
        self.hole = hole
        self.unknowns = unknowns
        self.scale = scale
        self.flatness = min(reduced**2, MOST_FLATNESS)
        shape = -(-hole.shape[0] // BLOCK), -(-hole.shape[1] // BLOCK)
        blocks = unknowns.ys // BLOCK * shape[1] + unknowns.xs // BLOCK
        counts = np.bincount(blocks, minlength=shape[0] * shape[1]).reshape(shape)
        self.known = _pool_gradients(values, hole, dilate(counts > 0, 2, 2), False)
        self.touched = dilate(counts > 0, 0, 1)
        self.crossing = None
        if crossing and (all_hole := counts == BLOCK**2).any():
            means = block_means(values, BLOCK)
            near = blur(self.known, 0.7 * scale / BLOCK)
            self.crossing = blur(crossing_tensors(means, near, counts > 0.4 * BLOCK**2, all_hole), 0.8)

    def tensors(self, filled: Floats | None = None) -> Floats:
        """Return, for each unknown, a tensor that diffuses by 1 along the edges and by (μ₂/μ₁)² across them.

        μ₁ ≥ μ₂ are the eigenvalues of the structure tensor. The gradients of an earlier fill count a little too.
        """
        blocks = self.known
        if filled is not None:
            blocks = blocks + np.float32(FILLED_WEIGHT) * _pool_gradients(filled, self.hole, self.touched, True)
        blocks = blur(blocks, 0.7 * self.scale / BLOCK)
        blocks += np.float32(WIDE_WEIGHT) * blur(blocks, 3 * self.scale / BLOCK)
        blocks[..., :3] /= self.flatness
        if self.crossing is not None:
            _add_crossing(blocks, self.crossing, CROSSING_WEIGHT)
        return _interpolate_tensors(blocks, self.unknowns.ys, self.unknowns.xs)


@kernel
def _add_crossing(blocks: Floats, crossing: Floats, weight: float) -> None:
    """Add the tensors of the edges that cross the hole, each scaled to the strength of the tensor that is there."""
    for y in range(blocks.shape[0]):
        for x in range(blocks.shape[1]):
            count = blocks[y, x, 3] + 1e-3
            energy = blocks[y, x, 0] + blocks[y, x, 2] + FLAT * count
            for c in range(4):
                blocks[y, x, c] += weight * crossing[y, x, c] * (energy if c < 3 else count)


@kernel
def _pool_gradients(values: Floats, hole: Flags, near: Flags, inside: bool) -> Floats:
    """Sum (dy², dy·dx, dx², 1) in each block that is `near`, over its gradients inside or outside the hole."""
    height, width, channels = values.shape
    blocks = np.zeros((near.shape[0], near.shape[1], 4), np.float32)
    mean = single(0.25 / channels)
    for row in range(near.shape[0]):
        for column in range(near.shape[1]):
            if not near[row, column]:
                continue
            for top in range(row * BLOCK, min((row + 1) * BLOCK, height - 1)):
                for left in range(column * BLOCK, min((column + 1) * BLOCK, width - 1)):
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
                    blocks[row, column, 0] += gain * yy
                    blocks[row, column, 1] += gain * xy
                    blocks[row, column, 2] += gain * xx
                    blocks[row, column, 3] += single(1)
    return blocks


@kernel
def _interpolate_tensors(blocks: Floats, ys: Ints, xs: Ints) -> Floats:
    height, width, _ = blocks.shape
    sums = np.empty((len(ys), 4), np.float32)
    planes = np.empty((3, len(ys)), np.float32)
    result = np.empty((len(ys), 3), np.float32)
    for i in range(len(ys)):
        # A gradient lies between four pixels, so a block's centre is at BLOCK / 2.
        y, x = max(ys[i] - BLOCK // 2, 0), max(xs[i] - BLOCK // 2, 0)
        top = y // BLOCK
        left = x // BLOCK
        down = single(y % BLOCK / BLOCK)
        across = single(x % BLOCK / BLOCK)
        at = 4 * (top * width + left)
        below = 4 * width * (top + 1 < height)
        right = 4 * (left + 1 < width)
        upper = load4(blocks, at) * (1 - across) + load4(blocks, at + right) * across
        lower = load4(blocks, at + below) * (1 - across) + load4(blocks, at + below + right) * across
        store(sums, 4 * i, upper + (lower - upper) * down)
        for c in range(3):  # far from any weighted gradient, the tensor becomes isotropic
            planes[c, i] = sums[i, c] / (sums[i, 3] + single(1e-3))
    yys = planes[0]
    xys = planes[1]
    xxs = planes[2]
    two = single(2)
    for i in range(len(ys)):  # a loop of its own, so that it is vectorised
        yy, xy, xx = yys[i], two * xys[i], xxs[i]
        gap = np.sqrt((yy - xx) * (yy - xx) + xy * xy) + single(1e-15)
        least = max(yy + xx - gap, single(0))
        ratio = max((least + single(2 * FLAT)) / (yy + xx + gap + single(2 * FLAT)), single(MIN_ACROSS**0.5))
        mean = (ratio * ratio + single(1)) / two
        half_difference = (ratio * ratio - single(1)) / two / gap
        yys[i], xys[i], xxs[i] = (
            mean + half_difference * (yy - xx),
            half_difference * xy,
            mean - half_difference * (yy - xx),
        )
    for i in range(len(ys)):
        result[i, 0], result[i, 1], result[i, 2] = yys[i], xys[i], xxs[i]
    return result
