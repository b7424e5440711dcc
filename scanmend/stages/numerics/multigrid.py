"""This module solves sparse diffusion systems in time linear in the number of unknowns.

It uses conjugate gradients, preconditioned by one V-cycle of aggregation multigrid, in which a coarse node stands for
the unknowns of a 2×2 block. The unknowns are the damaged pixels and nothing else. Four channels are solved at once, as
one SIMD vector.
"""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import inline, kernel, unsigned, wide
from scanmend.stages.numerics.simd import Vector, load4, maximum, reduce_sum, splat4, store

# Piecewise constant interpolation makes coarse corrections too small, by up to half.
OVERCORRECTION = 1.6
MAX_LEVELS = 16
MAX_CYCLES = 60


class System(NamedTuple):
    """Row i of this sparse system is diagonal[i]·x[i] − Σ weights[k]·x[columns[k]], for k in starts[i]:starts[i + 1].

    It is symmetric, with non-negative weights and a dominant diagonal. Unknown i is the pixel
    (ys[i], xs[i]), and ys never decreases.
    """

    starts: Ints
    columns: Ints
    weights: Floats
    diagonal: Floats
    ys: Ints
    xs: Ints


class _Tree(NamedTuple):
    """This gives each node's coarse parent, and each coarse node's children as a linked list. −1 means none."""

    parents: Ints
    first_child: Ints
    next_sibling: Ints


def solve(system: System, rhs: Floats, start: Floats, tolerance: float = 1e-3) -> tuple[Floats, int]:
    """Return the (unknown, channel) solution, and how many cycles cut the error of `start` by `tolerance`."""
    levels, parents, stacked = _coarsen(system)
    solution = np.empty_like(start)
    cycles = 0
    for first in range(0, start.shape[1], 4):
        group = slice(first, min(first + 4, start.shape[1]))
        width = group.stop - first
        x, b = np.zeros((2, len(start), 4), np.float32)
        x[:, :width] = start[:, group]
        b[:, :width] = rhs[:, group]
        cycles = max(cycles, _conjugate_gradients(stacked, levels, parents, b, x, tolerance))
        solution[:, group] = x[:, :width]
    return solution, cycles


@kernel
def _coarsen(fine: System) -> tuple[Ints, Ints, System]:
    """Return each level's first node, each node's parent, and all levels as one block-diagonal system."""
    count = len(fine.diagonal)
    entries = len(fine.columns)
    max_nodes = 3 * count + 16
    max_entries = 3 * entries + 16
    starts = np.zeros(max_nodes + 1, np.int32)
    diagonal = np.zeros(max_nodes, np.float32)
    columns = np.empty(max_entries, np.int32)
    weights = np.empty(max_entries, np.float32)
    ys = np.empty(max_nodes, np.int32)
    xs = np.empty(max_nodes, np.int32)
    widest = 0
    for i in range(count):
        starts[i + 1] = fine.starts[i + 1]
        diagonal[i] = fine.diagonal[i]
        ys[i] = fine.ys[i]
        xs[i] = fine.xs[i]
        widest = max(widest, xs[i])
    for k in range(entries):
        columns[k], weights[k] = fine.columns[k], fine.weights[k]

    system = System(starts, columns, weights, diagonal, ys, xs)
    tree = _Tree(np.full(max_nodes, -1, np.int32), np.full(max_nodes, -1, np.int32), np.empty(max_nodes, np.int32))
    slots = np.full(max_nodes, -1, np.int32)
    latest = np.full(widest // 2 + 1, -1, np.int32)
    levels = np.zeros(MAX_LEVELS + 1, np.int32)
    levels[1] = count
    depth = 1
    while depth < MAX_LEVELS:
        begin, end = levels[depth - 1], levels[depth]
        if end - begin < 8 or 2 * end - begin > max_nodes or 2 * starts[end] - starts[begin] >= max_entries:
            break
        depth += 1
        levels[depth] = _aggregate(system, tree, begin, end, latest)
        _sum_rows(system, tree, end, levels[depth], slots)
    return levels[: depth + 1], tree.parents, system


@inline
def _aggregate(system: System, tree: _Tree, begin: int, end: int, latest: Ints) -> int:
    """Give the nodes `begin` to `end` a parent for each 2×2 block, numbered from `end`, and return the new end.

    `latest` holds the newest parent in each column.
    """
    starts, _, weights, diagonal, ys, xs = system
    parents, first_child, next_sibling = tree
    top = wide(end)
    for i in range(unsigned(begin), unsigned(end)):
        coupling = np.float32(0)
        for k in _row(starts, i):
            coupling += weights[k]
        if coupling < np.float32(0.6) * diagonal[i]:
            continue  # so strongly coupled to known pixels that smoothing alone solves it
        y, x = ys[i] >> 1, unsigned(xs[i] >> 1)
        parent = wide(latest[x])
        if parent < end or ys[unsigned(parent)] != y:
            parent = top
            latest[x] = top
            ys[top] = y
            xs[top] = x
            top += 1
        parents[i] = parent
        next_sibling[i] = first_child[unsigned(parent)]
        first_child[unsigned(parent)] = i
    return top


@inline
def _sum_rows(system: System, tree: _Tree, begin: int, end: int, slots: Ints) -> None:
    """Form the Galerkin product, in which the row of each node from `begin` to `end` sums its children's rows."""
    starts, columns, weights, diagonal, _, _ = system
    parents, first_child, next_sibling = tree
    for node in range(begin, end):
        first = wide(starts[node])
        child = first_child[node]
        total = np.float32(0)
        used = first
        while child >= 0:
            total += diagonal[unsigned(child)]
            for k in _row(starts, unsigned(child)):
                other = wide(parents[unsigned(columns[k])])
                foreign = (other >= 0) & (other != node)
                slot = wide(slots[unsigned(max(other, 0))])
                new = slot < first
                total = total - weights[k] * np.float32(other == node)
                weights[unsigned(used)] = 0  # the next free entry also takes what belongs in none, which saves a branch
                slot = used if new | (not foreign) else slot
                slots[unsigned(other * foreign)] = slot
                columns[unsigned(slot)] = other
                weights[unsigned(slot)] += weights[k]
                used += foreign & new
            child = next_sibling[unsigned(child)]
        starts[node + 1] = used
        diagonal[node] = max(total, np.float32(1e-6))


@inline
def _row(starts: Ints, i: int) -> range:
    return range(unsigned(starts[unsigned(i)]), unsigned(starts[unsigned(i) + unsigned(1)]))


@inline
def _neighbour_sum(starts: Ints, columns: Ints, weights: Floats, x: Floats, i: int) -> Vector:
    total = splat4(0)
    for k in _row(starts, i):
        total += load4(x, 4 * columns[k]) * weights[k]
    return total


@kernel
def _v_cycle(system: System, levels: Ints, parents: Ints, b: Floats, x: Floats) -> None:
    """Set x ≈ A⁻¹b. Gauss–Seidel runs forwards on the way down and backwards on the way up, to stay symmetric."""
    starts, columns, weights, diagonal = system.starts, system.columns, system.weights, system.diagonal
    for i in range(levels[-1]):
        store(x, 4 * i, splat4(0))
    for i in range(levels[1], levels[-1]):
        store(b, 4 * i, splat4(0))
    for level in range(len(levels) - 1):
        for i in range(levels[level], levels[level + 1]):
            store(x, 4 * i, (load4(b, 4 * i) + _neighbour_sum(starts, columns, weights, x, i)) / diagonal[i])
        for i in range(levels[level], levels[level + 1]):
            if parents[i] >= 0:
                total = _neighbour_sum(starts, columns, weights, x, i)
                residual = load4(b, 4 * i) + total - load4(x, 4 * i) * diagonal[i]
                store(b, 4 * parents[i], load4(b, 4 * parents[i]) + residual)
    for level in range(len(levels) - 2, -1, -1):
        for i in range(levels[level], levels[level + 1]):
            if parents[i] >= 0:
                store(x, 4 * i, load4(x, 4 * i) + load4(x, 4 * parents[i]) * OVERCORRECTION)
        for i in range(levels[level + 1] - 1, levels[level] - 1, -1):
            store(x, 4 * i, (load4(b, 4 * i) + _neighbour_sum(starts, columns, weights, x, i)) / diagonal[i])


@kernel
def _conjugate_gradients(system: System, levels: Ints, parents: Ints, b: Floats, x: Floats, tolerance: float) -> int:
    starts, columns, weights, diagonal = system.starts, system.columns, system.weights, system.diagonal
    count = levels[1]
    residual = np.zeros((levels[-1], 4), np.float32)
    preconditioned = np.zeros((levels[-1], 4), np.float32)
    direction = np.zeros((count, 4), np.float32)
    products = np.zeros((count, 4), np.float32)
    for i in range(count):
        total = _neighbour_sum(starts, columns, weights, x, i)
        store(residual, 4 * i, load4(b, 4 * i) + total - load4(x, 4 * i) * diagonal[i])
    previous_rho = splat4(1)
    goal = 0.0
    floor = 1e-14 * count  # the floor is float32 rounding
    for cycle in range(MAX_CYCLES):
        _v_cycle(system, levels, parents, residual, preconditioned)
        rho = splat4(0)
        for i in range(count):
            rho += load4(residual, 4 * i) * load4(preconditioned, 4 * i)
        if cycle == 0:
            goal = reduce_sum(rho) * tolerance**2
        if reduce_sum(rho) <= floor:
            return cycle
        beta = rho / maximum(previous_rho, 1e-30)
        for i in range(count):
            store(direction, 4 * i, load4(preconditioned, 4 * i) + load4(direction, 4 * i) * beta)
        curvature = splat4(0)
        for i in range(count):
            p = load4(direction, 4 * i)
            product = p * diagonal[i] - _neighbour_sum(starts, columns, weights, direction, i)
            store(products, 4 * i, product)
            curvature += product * p
        alpha = rho / maximum(curvature, 1e-30)
        for i in range(count):
            store(x, 4 * i, load4(x, 4 * i) + load4(direction, 4 * i) * alpha)
            store(residual, 4 * i, load4(residual, 4 * i) - load4(products, 4 * i) * alpha)
        if reduce_sum(rho) <= goal:  # tested only now, since this cycle's direction was already paid for
            return cycle
        previous_rho = rho
    return MAX_CYCLES
