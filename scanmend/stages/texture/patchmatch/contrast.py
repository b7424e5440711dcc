"""Restoring the contrast that averaging removes from a fill.

Both steps compare the fill with its sources, so they do nothing where the fill is an exact copy.
"""

import itertools

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.texture.patchmatch.level import STRENGTH, Level, scatter, smoothed_at

SCALES = (0.6, 1.2, 2.6)  # of the Gaussians, in pixels, that bound three bands of detail
NEIGHBOURHOOD = 2.5  # over which a band's energy is measured
DUMP = None
A = np.float32(
    [
        [-0.6, -0.6, -0.2, -0.3, 0, 1.5, -0.4, -0.3, 0.5, 0.3],
        [0.6, 1, -0.1, 0.3, 1, 0.06, -1.9, -0.45, -0.3, 0.1],
        [-0.25, -0.15, 0.35, 0, 0.6, 0.04, -0.55, 0, 0.1, 0.1],
    ]
)
MAX_LOSS = 1.2  # as the logarithm of a ratio of contrasts


def missing_grain(level: Level, source_indices: Ints) -> Floats:
    """For each hole pixel, the fine detail at its source minus that of the fill."""
    at_sources = level.at(source_indices) - level.smoothed(source_indices, SCALES[1])
    return at_sources - level.at(level.hole_indices) + level.smoothed(level.hole_indices, SCALES[1])


def missing_detail(level: Level, source_indices: Ints, strength: Floats, depth: Floats) -> Floats:
    filled, at_sources = _bands(level, level.hole_indices), _bands(level, source_indices)
    colours = [band[0, :, :STRENGTH] for band in (*filled[1:], *at_sources[1:])]
    energies = np.stack([np.einsum("pc,pc->p", each, each) for each in colours], axis=1)
    scatter(level.scratch[:1], level.hole_indices, energies[None])
    local = smoothed_at(level.scratch[0], level.hole_indices, NEIGHBOURHOOD) + np.float32(1e-7)
    loss = np.clip(0.5 * np.log(local[:, 2:] / local[:, :2]), 0, MAX_LOSS).T[[0, 0, 1]]
    wanted = np.clip(np.log((abs(strength) + 3e-4) / (abs(level.at(source_indices)[0, :, STRENGTH]) + 3e-4)), -1, 1)
    f = np.stack(
        [np.ones_like(wanted), 1 / level.depths.ravel()[level.hole_indices] - 0.3, depth[:, 0], wanted]
    ).astype("f4")
    if DUMP is not None:
        DUMP.append(dict(V=np.stack(filled)[:, 0, :, :3], S=np.stack(at_sources)[:, 0, :, :3], f=f, L=loss))
        return 0
    gain = A[:, :4] @ f * np.tanh(4 * loss) + A[:, 4:5] * loss
    share = A[:, 5:9] @ f + A[:, 9:] * loss
    return sum(g[:, None] * v + s[:, None] * (u - v) for g, s, v, u in zip(gain, share, filled, at_sources))


def _bands(level: Level, indices: Ints) -> list[Floats]:
    smoothed = [level.at(indices), *(level.smoothed(indices, sigma) for sigma in SCALES)]
    return [finer - coarser for finer, coarser in itertools.pairwise(smoothed)]
