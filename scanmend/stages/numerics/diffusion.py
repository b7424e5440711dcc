"""div(D∇u) on a hole's pixels, for a field D of 2×2 tensors, with the known pixels as boundary.

Selling's algorithm writes each tensor as Σ λ·e·eᵀ over three integer offsets e with λ ≥ 0
(Fehrenbach and Mirebeau, 2014). The stencil then obeys the maximum principle, and does not blur an
oblique edge. Nothing flows through the window's border.
"""

from typing import NamedTuple, Self

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, unsigned
from scanmend.stages.numerics.multigrid import System, solve


class Unknowns(NamedTuple):
    """A hole's pixels, numbered in row-major order."""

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
        """The (unknown, channel) values of a (y, x, channel) array. This is several times faster than indexing."""
        return _take(values, self.ys, self.xs)

    def put(self, values: Floats, own: Floats) -> None:
        """The inverse of `take`."""
        _put(values, self.ys, self.xs, own)

    def isotropic(self) -> Floats:
        """The identity tensor at every unknown, as rows of (yy, xy, xx)."""
        return np.tile(np.array([1, 0, 1], np.float32), (len(self.ys), 1))


def diffuse(
    values: Floats,
    unknowns: Unknowns,
    tensors: Floats,
    *,
    anchor: Floats | float = 0.0,
    forcing: Floats | None = None,
    tolerance: float = 1e-3,
) -> None:
    """Solve anchor·(u − values) − div(D∇u) = forcing on the unknowns, and put u into `values`.

    With no anchor this is the steady state, and with anchor = 1/t it is an implicit step of time t.
    """
    system, rhs = _assemble(values, unknowns, tensors)
    start = unknowns.take(values)
    shift = np.asarray(anchor, np.float32) + np.float32(1e-7)  # keeps a hole with no boundary solvable
    system.diagonal[:] += shift
    rhs += shift[..., None] * start
    if forcing is not None:
        rhs += forcing
    unknowns.put(values, solve(system, rhs, start, tolerance)[0])


def harmonic(values: Floats, hole: Flags) -> Floats:
    """A copy of `values` with the hole filled by harmonic (membrane) interpolation: Δu = 0."""
    result, unknowns = values.copy(), Unknowns.of(hole)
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
    """For each (yy, xy, xx) row, three (dy, dx) offsets and their weights."""
    offsets, weights = np.empty((len(tensors), 3, 2), np.int32), np.empty((len(tensors), 3), np.float32)
    for i in range(len(tensors)):
        tensor = tensors[i, 0], tensors[i, 1], tensors[i, 2]
        ay, ax, by, bx, cy, cx = 1, 0, 0, 1, -1, -1
        obtuse = 0  # consecutive pairs of offsets found obtuse under the tensor
        for _ in range(60):
            obtuse += 1
            if _inner_product(tensor, ay, ax, by, bx) > 0:
                ay, ax, cy, cx, obtuse = -ay, -ax, ay - by, ax - bx, 1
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
    ys, xs, number = unknowns
    height, width, channels = values.shape
    count = len(ys)
    offsets, strengths = stencils(tensors)
    diagonal, rhs = np.zeros(count, np.float32), np.zeros((count, channels), np.float32)
    starts, neighbours = np.zeros(count + 2, np.int32), np.full((count, 6), -1, np.int32)
    for i in range(count):
        for k in range(6):
            sign, strength = 1 - 2 * (k & 1), strengths[i, k >> 1]
            y, x = ys[i] + sign * offsets[i, k >> 1, 0], xs[i] + sign * offsets[i, k >> 1, 1]
            if strength <= 0 or not (0 <= y < height and 0 <= x < width):
                continue
            if number[y, x] < 0:
                diagonal[i] += strength
                for c in range(channels):
                    rhs[i, c] += strength * values[y, x, c]
            else:
                neighbours[i, k] = number[y, x]
                starts[i + 2] += 1
                starts[number[y, x] + 2] += 1
    for i in range(count):
        starts[i + 2] += starts[i + 1]
    # For symmetry, a link between two unknowns puts half its weight in each one's row.
    columns, weights = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    for i in range(count):
        for k in range(6):
            j, half = neighbours[i, k], np.float32(0.5) * strengths[i, k >> 1]
            if j >= 0:
                columns[starts[i + 1]], weights[starts[i + 1]] = j, half
                columns[starts[j + 1]], weights[starts[j + 1]] = i, half
                starts[i + 1] += 1
                starts[j + 1] += 1
                diagonal[i] += half
                diagonal[j] += half
    used = _merge_duplicates(starts[:-1], columns, weights)
    return System(starts[:-1], columns[:used], weights[:used], diagonal, ys, xs), rhs


@inline
def _merge_duplicates(starts: Ints, columns: Ints, weights: Floats) -> int:
    """Add up the entries of a row that share a column, in place, and return how many entries are left.

    A link that is in the stencils of both its ends is listed twice, so this halves the solver's work.
    """
    count = len(starts) - 1
    slots, used, begin = np.full(count, -1, np.int32), 0, 0
    for i in range(count):
        row, end = used, starts[i + 1]
        for k in range(begin, end):
            if slots[columns[k]] >= row:
                weights[slots[columns[k]]] += weights[k]
            else:
                slots[columns[k]], columns[used], weights[used] = used, columns[k], weights[k]
                used += 1
        starts[i + 1], begin = used, end
    return used
