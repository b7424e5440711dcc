"""This module hides the seam between a fill and its surroundings quickly enough to do so between rounds."""

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import kernel, single, unsigned
from scanmend.stages.numerics.simd import load4, splat4, store
from scanmend.stages.texture.patchmatch.level import Level, scatter

COPY_DECAY = 0.95  # from one ring to the next, of the difference in light between a copy and its place


def spread_inwards(level: Level, boundary: Ints, misfit: Floats, decay: float) -> Floats:
    """Carry the misfit on the boundary into the hole, making each ring `decay` times the mean of the one before."""
    planes = level.scratch
    scatter(planes, boundary, misfit)
    for plane in planes:
        _spread(plane, level.inwards, level.rings.ravel(), single(decay))
    scatter(planes, boundary, np.zeros_like(misfit))
    return planes.reshape(len(planes), -1, 4).take(level.hole_indices, axis=1)


@kernel
def _spread(plane: Floats, order: Ints, rings: Ints, decay: float) -> None:
    stride = plane.shape[1]
    for index in order:
        total = splat4(0)
        count = single(1e-6)
        for step in (-stride - 1, -stride, -stride + 1, -1, 1, stride - 1, stride, stride + 1):
            outer = single(rings[unsigned(index + step)] < rings[unsigned(index)])
            total = total + load4(plane, 4 * (index + step)) * outer
            count = count + outer
        store(plane, 4 * index, total * (decay / count))


def copy_proposed(level: Level) -> None:
    """Start the hole from its proposed sources, with the light of its own surroundings."""
    assert level.proposed is not None
    proposed = level.proposed.ravel()
    boundary = level.boundary
    indices = level.hole_indices[(own := proposed[level.hole_indices] >= 0)]
    misfit = np.zeros((len(level.packed), len(boundary), 4), np.float32)
    forbidden = (level.unknown | level.excluded).ravel()
    for step in (dy * level.stride + dx for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx):
        sources = proposed[boundary + step] - step
        usable = (proposed[boundary + step] >= 0) & ~forbidden.take(sources, mode="clip")
        misfit[:, usable] = level.at(boundary[usable]) - level.at(sources[usable])
    level.put(indices, level.at(proposed[indices]) + spread_inwards(level, boundary, misfit, COPY_DECAY)[:, own])
