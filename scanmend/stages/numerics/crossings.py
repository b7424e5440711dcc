"""This module finds the direction in which edges cross a hole, by casting straight lines to both of its sides.

A line is likely to be an isophote if it is short, if it runs along the edges at both its ends, and if the colours
there agree. This carries a horizon or a railing across a hole that is far wider than any local average reaches.
"""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, single
from scanmend.stages.numerics.onion import peel

DIRECTIONS = 24
AGREEMENT = 0.03  # the weight of the squared colour difference between a line's ends, over its length
NOISE = 1e-5  # squared gradients below this say nothing
LONE_END = 0.003  # the squared colour difference that is assumed when one end leaves the window


def crossing_tensors(colours: Floats, tensors: Floats, unknown: Flags, wanted: Flags) -> Floats:
    """Return, for each `wanted` block of pixels, the direction of the lines that are likely to be edges through it.

    The result is the mean outer product (yy, xy, xx) of those lines' normals, followed by 1, all times the block's
    depth in the hole. `colours` holds each block's mean, and `tensors` its structure tensor followed by its weight.
    """
    angles = np.arange(DIRECTIONS) * np.pi / DIRECTIONS
    steps = np.stack([np.sin(angles), np.cos(angles)], axis=1).astype(np.float32)
    return _cast(colours, tensors, peel(unknown)[1], wanted, steps)


@inline
def _length_to_known(depths: Ints, y: int, x: int, dy: float, dx: float) -> float:
    """Return the distance along a line to a known block, negated if the line leaves the window first."""
    length = single(0)
    depth = depths[y, x]
    while depth > 0:
        length += single(depth)
        v, u = int(y + length * dy + 1024.5) - 1024, int(x + length * dx + 1024.5) - 1024
        depth = depths[v, u] if 0 <= v < depths.shape[0] and 0 <= u < depths.shape[1] else -1
    return length if depth == 0 else -length


@kernel
def _cast(colours: Floats, tensors: Floats, depths: Ints, wanted: Flags, steps: Floats) -> Floats:
    height, width, channels = colours.shape
    result = np.zeros((height, width, 4), np.float32)
    difference = np.empty(channels, np.float32)
    costs = np.empty(len(steps), np.float32)
    for y in range(height):
        for x in range(width):
            if not wanted[y, x] or depths[y, x] <= 0:
                continue
            for k in range(len(steps)):
                dy, dx = steps[k, 0], steps[k, 1]
                length = along = energy = ends = single(0)
                for c in range(channels):
                    difference[c] = 0
                for side in range(2):
                    sign = single(1 - 2 * side)
                    reach = _length_to_known(depths, y, x, sign * dy, sign * dx)
                    length += max(reach, -2 * reach)
                    if reach > 0:
                        v = min(max(y + sign * reach * dy, 0), height - 1)
                        u = min(max(x + sign * reach * dx, 0), width - 1)
                        top = int(v)
                        left = int(u)
                        row = int(v + 0.5)
                        column = int(u + 0.5)
                        bottom, right = min(top + 1, height - 1), min(left + 1, width - 1)
                        for c in range(channels):
                            upper = colours[top, left, c] * (left + 1 - u) + colours[top, right, c] * (u - left)
                            lower = colours[bottom, left, c] * (left + 1 - u) + colours[bottom, right, c] * (u - left)
                            difference[c] += sign * (upper + (v - top) * (lower - upper))
                        yy, xy, xx = tensors[row, column, 0], tensors[row, column, 1], tensors[row, column, 2]
                        weight = single(1) / (tensors[row, column, 3] + single(1e-3))
                        along += (yy * dy * dy + 2 * xy * dy * dx + xx * dx * dx) * weight
                        energy = energy + (yy + xx) * weight
                        ends = ends + single(1)
                squares = single(0)
                for c in range(channels):
                    squares += difference[c] ** 2 / channels
                cost = max(along, 0) / max(ends, 1) + AGREEMENT * (squares if ends == 2 else LONE_END) / length + NOISE
                costs[k] = cost / np.sqrt(energy / ends + NOISE) * np.sqrt(np.sqrt(np.sqrt(length))) if ends else np.inf
            least = costs.min()
            total = single(0)
            for k in range(len(steps) if least < np.inf else 0):
                costs[k] = (least / costs[k]) ** 10
                total += costs[k]
            for k in range(len(steps) if least < np.inf else 0):
                dy = steps[k, 0]
                dx = steps[k, 1]
                share = costs[k] / total * depths[y, x]
                result[y, x, 0] += share * dx * dx
                result[y, x, 1] -= share * dy * dx
                result[y, x, 2] += share * dy * dy
                result[y, x, 3] = depths[y, x]
    return result
