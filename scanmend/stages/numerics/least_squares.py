"""This module finds the mostly smooth field that agrees best with noisy evidence of its values and its slopes.

A link joins a pixel to the one below it or to its right, and an array of links has those two along its third axis.
"""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.diffusion import Unknowns
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.numerics.multigrid import System, solve


class Evidence(NamedTuple):
    """This is what the picture says about a field. Each weight is one over a variance."""

    values: Floats  # (y, x, channel); their differences are the evidence of the slopes
    value_weights: Floats  # (y, x)
    slope_weights: Floats  # for each link
    zero_weights: Floats | None = None  # (y, x), of evidence that the field is 0


def slopes(values: Floats) -> Floats:
    """Return the difference along each link of a (y, x, ...) array, as (y, x, 2, ...). It is 0 at the far borders."""
    result = np.zeros((*values.shape[:2], 2, *values.shape[2:]), np.float32)
    np.subtract(values[1:], values[:-1], out=result[:-1, :, 0])
    np.subtract(values[:, 1:], values[:, :-1], out=result[:, :-1, 1])
    return result


def best_field(start: Floats, hole: Flags, evidence: Evidence, variances: Floats, tolerance: float = 0.06) -> Floats:
    """Return the most probable field, if its slope along each link is normal about 0 with these variances.

    `start` holds the field outside the hole, which is kept, and a first guess inside it.
    """
    unknowns = Unknowns.of(hole)
    system, rhs = _assemble(start, unknowns, *evidence[:3], 1 / variances)
    if evidence.zero_weights is not None:
        system.diagonal[:] += evidence.zero_weights[hole]
    result = start.copy()
    unknowns.put(result, solve(system, rhs, unknowns.take(start), tolerance)[0])
    return result


@kernel
def _assemble(
    start: Floats, unknowns: Unknowns, values: Floats, value_weights: Floats, slope_weights: Floats, stiffness: Floats
) -> tuple[System, Floats]:
    """Build the normal equations of the weighted least squares."""
    ys, xs, number = unknowns
    height, width, channels = start.shape
    starts = np.zeros(len(ys) + 1, np.int32)
    columns = np.empty(4 * len(ys), np.int32)
    weights = np.empty(4 * len(ys), np.float32)
    diagonal = np.empty(len(ys), np.float32)
    rhs = np.empty((len(ys), channels), np.float32)
    used = 0
    for i in range(len(ys)):
        y, x = np.int64(ys[i]), np.int64(xs[i])
        diagonal[i] = value_weights[y, x] + 1e-3  # which keeps a hole without a border solvable
        for c in range(channels):
            rhs[i, c] = value_weights[y, x] * values[y, x, c]
        for v, u in ((y - 1, x), (y, x - 1), (y, x + 1), (y + 1, x)):
            if not (0 <= v < height and 0 <= u < width):
                continue
            link = min(y, v), min(x, u), int(v == y)
            weight = slope_weights[link] + stiffness[link]
            diagonal[i] += weight
            for c in range(channels):
                rhs[i, c] += slope_weights[link] * (values[y, x, c] - values[v, u, c])
                rhs[i, c] += weight * start[v, u, c] * (number[v, u] < 0)
            columns[used] = number[v, u]
            weights[used] = weight
            used += number[v, u] >= 0
        starts[i + 1] = used
    return System(starts, columns[:used], weights[:used], diagonal, ys, xs), rhs
