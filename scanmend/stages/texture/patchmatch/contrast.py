"""This module restores the contrast that averaging removes from a fill.

Both steps compare the fill with its sources, so they do nothing where the fill is an exact copy.
"""

import itertools

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.texture.patchmatch.level import EXCLUDED, PATCH, STRENGTH, Level, scatter, smoothed_at

SCALES = (0.6, 1.2, 2.6)  # of the Gaussians, in pixels, that bound three bands of detail
NEIGHBOURHOOD = 2.5  # over which a band's energy is measured
MAX_LOSS = 1.2  # as the logarithm of a ratio of contrasts

# A band is amplified, and a share of it is replaced by the sources'. Both are linear in a pixel's features, with a row
# for each band, finest first. The coefficients were fitted to the truth of simulated damage. Their columns are a
# constant, nearness to a known pixel, relative depth, the wanted texture over that of the source, the share of damage
# around the source, and the loss.
GAIN = np.array([[-0.6, -0.6, -0.2, -0.3, 0, 0], [0.6, 1, -0.1, 0.3, 0, 1], [-0.25, -0.15, 0.35, 0, 0, 0.6]], "f4")
SHARE = np.array(
    [[1.47, -0.4, -0.27, 0.5, 0.6, 0.3], [0.06, -1.9, -0.45, -0.3, 0.3, 0.1], [0.04, -0.55, 0, 0.1, 0, 0.1]], "f4"
)


def missing_grain(level: Level, source_indices: Ints) -> Floats:
    """Return, for each hole pixel, the fine detail at its source minus that of the fill."""
    at_sources = level.at(source_indices) - level.smoothed(source_indices, SCALES[1])
    return at_sources - level.at(level.hole_indices) + level.smoothed(level.hole_indices, SCALES[1])


def missing_detail(level: Level, source_indices: Ints, strength: Floats, depth: Floats) -> Floats:
    """Return what to add to each hole pixel for the contrast of its source and texture of the given `strength`."""
    filled = _bands(level, level.hole_indices)
    at_sources = _bands(level, source_indices)
    loss = _contrast_loss(level, filled, at_sources)
    own = level.at(source_indices)[0, :, STRENGTH]
    wanted = np.clip(np.log((abs(strength) + 3e-4) / (abs(own) + 3e-4)), -1, 1)
    nearness = 1 / level.depths.ravel()[level.hole_indices].astype(np.float32) - 0.3
    counts = level.unknown_counts.take(source_indices - PATCH // 2 * (level.stride + 1))
    damaged = np.where(counts == EXCLUDED, 0, counts) * np.float32(1 / PATCH**2)
    features = np.stack([np.ones_like(wanted), nearness, depth[:, 0], wanted, damaged])
    gains = GAIN[:, :-1] @ features * np.tanh(4 * loss) + GAIN[:, -1:] * loss
    shares = SHARE[:, :-1] @ features + SHARE[:, -1:] * loss
    detail = np.zeros_like(filled[0])
    for gain, share, band, source in zip(gains, shares, filled, at_sources, strict=True):
        detail += (gain - share)[:, None] * band + share[:, None] * source
    return detail


def _contrast_loss(level: Level, filled: list[Floats], at_sources: list[Floats]) -> Floats:
    """Return log(the sources' contrast / the fill's) for each band and pixel. The finer two bands share a value."""
    colours = [band[0, :, :STRENGTH] for band in (*filled[1:], *at_sources[1:])]
    energies = np.stack([np.einsum("pc,pc->p", each, each) for each in colours], axis=1)
    scatter(level.scratch[:1], level.hole_indices, energies[None])
    local = smoothed_at(level.scratch[0], level.hole_indices, NEIGHBOURHOOD) + np.float32(1e-7)
    return np.asarray(np.clip(0.5 * np.log(local[:, 2:] / local[:, :2]), 0, MAX_LOSS).T[[0, 0, 1]])


def _bands(level: Level, indices: Ints) -> list[Floats]:
    smoothed = [level.at(indices), *(level.smoothed(indices, sigma) for sigma in SCALES)]
    return [finer - coarser for finer, coarser in itertools.pairwise(smoothed)]
