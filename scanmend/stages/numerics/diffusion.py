"""This module solves div(D∇u) = f on a hole's pixels, for a field D of 2×2 tensors and known pixels around it.

Selling's algorithm writes each tensor as Σ λ·e·eᵀ over three integer offsets e with λ ≥ 0
(Fehrenbach and Mirebeau, 2014). The stencil then obeys the maximum principle, and does not blur an
oblique edge. Nothing flows through the window's border.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, single, unsigned
from scanmend.stages.numerics.multigrid import System, solve


class Unknowns(NamedTuple):
    """The unknowns of a linear system are a hole's pixels, numbered in row-major order."""

    ys: Ints
    xs: Ints
    number: Ints  # (y, x); −1 at known pixels

    @classmethod
    def of(cls, hole: Flags) -> Self:
        flat = np.flatnonzero(hole).astype(np.int32)
        number = np.full(hole.shape, -1, np.int32)
        number.ravel()[flat] = np.arange(len(flat), dtype=np.int32)
        ys, xs = np.divmod(flat, np.int32(hole.shape[1]))
        return cls(ys, xs, number)

    def take(self, values: Floats) -> Floats:
        """Return the (unknown, channel) values of a (y, x, channel) array, several times faster than indexing."""
        return _take(values, self.ys, self.xs)

    def put(self, values: Floats, own: Floats) -> None:
        """Write (unknown, channel) values into a (y, x, channel) array."""
        _put(values, self.ys, self.xs, own)

    def isotropic(self) -> Floats:
        """Return the identity tensor for every unknown, as rows of (yy, xy, xx)."""
        return np.tile(np.array([1, 0, 1], np.float32), (len(self.ys), 1))


def diffuse(values: Floats, unknowns: Unknowns, tensors: Floats, **options: Any) -> None:
    """Solve as `diffused` does, and write the solution into `values`."""
    unknowns.put(values, diffused(values, unknowns, tensors, **options))


def diffused(
    values: Floats,
    unknowns: Unknowns,
    tensors: Floats,
    *,
    anchor: Floats | float = 0.0,
    forcing: Floats | None = None,
    tolerance: float = 1e-3,
) -> Floats:
    """Return the (unknown, channel) solution u of anchor·(u − values) − div(D∇u) = forcing.

    With no anchor this is the steady state, and with anchor = 1/t it is an implicit step of time t.
    """
    system, rhs = _assemble(values, unknowns, tensors)
    start = unknowns.take(values)
    shift = np.asarray(anchor, np.float32) + np.float32(1e-7)  # keeps a hole with no boundary solvable
    system.diagonal[:] += shift
    rhs += shift[..., None] * start
    if forcing is not None:
        rhs += forcing
    return solve(system, rhs, start, tolerance)[0]


def harmonic(values: Floats, hole: Flags) -> Floats:
    """Return a copy of `values` with the hole filled by harmonic (membrane) interpolation: Δu = 0."""
    result = values.copy()
    unknowns = Unknowns.of(hole)
    diffuse(result, unknowns, unknowns.isotropic())
    return result


@kernel
def _take(values: Floats, ys: Ints, xs: Ints) -> Floats:
    result = np.empty((len(ys), values.shape[2]), np.float32)
    for c in range(values.shape[2]):
        for i in range(len(ys)):
            result[i, c] = values[unsigned(ys[i]), unsigned(xs[i]), c]
    return result


@kernel
def _put(values: Floats, ys: Ints, xs: Ints, own: Floats) -> None:
    for c in range(values.shape[2]):
        for i in range(len(ys)):
            values[unsigned(ys[i]), unsigned(xs[i]), c] = own[i, c]


@inline
def _inner_product(tensor: tuple[float, float, float], ay: int, ax: int, by: int, bx: int) -> float:
    return tensor[0] * (ay * by) + tensor[1] * (ay * bx + ax * by) + tensor[2] * (ax * bx)


@kernel
def stencils(tensors: Floats) -> tuple[Ints, Floats]:
    """Decompose each (yy, xy, xx) row into three (dy, dx) offsets and their weights, by Selling's algorithm."""
    offsets = np.empty((len(tensors), 3, 2), np.int32)
    weights = np.empty((len(tensors), 3), np.float32)
    for i in range(len(tensors)):
        tensor = tensors[i, 0], tensors[i, 1], tensors[i, 2]
        ay, ax, by, bx, cy, cx = 1, 0, 0, 1, -1, -1
        obtuse = 0  # consecutive pairs of offsets found obtuse under the tensor
        for _ in range(60):
            obtuse += 1
            if _inner_product(tensor, ay, ax, by, bx) > 0:
                ay, ax, cy, cx = -ay, -ax, ay - by, ax - bx
                obtuse = 1
            if obtuse == 3:
                break
            ay, ax, by, bx, cy, cx = by, bx, cy, cx, ay, ax
        for k in range(3):
            offsets[i, k, 0], offsets[i, k, 1] = -cx, cy
            weights[i, k] = max(-_inner_product(tensor, ay, ax, by, bx), 0.0)
            ay, ax, by, bx, cy, cx = by, bx, cy, cx, ay, ax
    return offsets, weights


@kernel
def _assemble(values: Floats, unknowns: Unknowns, tensors: Floats) -> tuple[System, Floats]:
    """Build the sparse system and its right-hand side.

    To keep the matrix symmetric, a link between two unknowns puts half its weight in the row of each. Usually both ends
    have the link in their stencils, and it is then one entry with both halves.
    """
    ys, xs, number = unknowns
    height, width, channels = values.shape
    count = len(ys)
    offsets, strengths = stencils(tensors)
    steps = np.empty((count, 3), np.int32)  # each offset as one number, which is 0 if it is not used
    for i in range(count):
        for k in range(3):
            steps[i, k] = abs(offsets[i, k, 0] * 2**16 + offsets[i, k, 1]) * (strengths[i, k] > 0)
    diagonal = np.empty(count, np.float32)
    rhs = np.zeros((count, channels), np.float32)
    starts = np.zeros(count + 1, np.int32)
    lengths = np.empty(count, np.int32)
    own_columns = np.empty(6 * count + 1, np.int32)
    own_weights = np.empty(6 * count + 1, np.float32)
    one_sided = np.empty((6 * count + 1, 2), np.int32)
    shares = np.empty(6 * count + 1, np.float32)
    one_sided_count = 0
    for i in range(count):
        used = 6 * i
        total = single(0)
        for k in range(6):
            sign = 1 - 2 * (k & 1)
            strength = strengths[i, k >> 1]
            step = steps[i, k >> 1]
            y, x = unsigned(ys[i] + sign * offsets[i, k >> 1, 0]), unsigned(xs[i] + sign * offsets[i, k >> 1, 1])
            if not step or y >= unsigned(height) or x >= unsigned(width):
                continue
            if number[y, x] < 0:
                total += strength
                for c in range(channels):
                    rhs[i, c] += strength * values[y, x, c]
                continue
            j = unsigned(number[y, x])
            back = single(0)
            for m in range(3):
                back += strengths[j, m] * single(steps[j, m] == step)
            weight = single(0.5) * (strength + back)
            own_columns[unsigned(used)], own_weights[unsigned(used)] = j, weight
            one_sided[unsigned(one_sided_count), 0] = j
            one_sided[unsigned(one_sided_count), 1] = i
            shares[unsigned(one_sided_count)] = weight
            used = used + 1
            total = total + weight
            one_sided_count = one_sided_count + (back == 0)
        diagonal[i] = total
        lengths[i] = used - 6 * i
    for n in range(one_sided_count):
        starts[unsigned(one_sided[n, 0] + 1)] += 1
    for i in range(count):
        starts[i + 1] += starts[i] + lengths[i]
    columns = np.empty(starts[-1] + 6, np.int32)
    weights = np.empty(starts[-1] + 6, np.float32)
    for i in range(count):
        for k in range(6):  # surplus entries land in the next row, which overwrites them
            at = unsigned(starts[i] + k)
            columns[at], weights[at] = own_columns[6 * i + k], own_weights[6 * i + k]
    for n in range(one_sided_count):
        j = unsigned(one_sided[n, 0])
        at = unsigned(starts[j] + lengths[j])
        columns[at] = one_sided[n, 1]
        weights[at] = shares[n]
        lengths[j] = lengths[j] + 1
        diagonal[j] += shares[n]
    return System(starts, columns[: starts[-1]], weights[: starts[-1]], diagonal, ys, xs), rhs
