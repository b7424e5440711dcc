"""Rounds of matching and voting on one level, and passing the result to the next finer one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.texture.patchmatch import voting
from scanmend.stages.texture.patchmatch.contrast import missing_grain
from scanmend.stages.texture.patchmatch.distance import Metric
from scanmend.stages.texture.patchmatch.level import PATCH, STRENGTH, Level
from scanmend.stages.texture.patchmatch.nearest_neighbours import NearestNeighbourField, improve, inherit, new_field

CHANNEL_SCALES = np.array([1, 2, 2, 2.8], np.float32)  # brightness, two opponent colours, texture strength
LLE_CHANNEL_SCALES = np.array([1, 2, 2, 1.4], np.float32)
# SSD favours smooth patches, a bias that adds up over the scales of a thick hole. Each scale asks for more texture.
STRENGTH_BOOST = 1.6
PRIOR_WEIGHT = 0.05  # of the earlier stages' fill, in thin damage


class SearchSettings(NamedTuple):
    matches: int  # kept for each patch
    spacing: int  # between target patches
    rounds: int
    tries: int  # random candidates for each patch and pass


@dataclass(frozen=True, eq=False)
class LevelResult:
    level: Level  # with its hole filled
    start: Floats  # what the hole held before
    nnf: NearestNeighbourField
    weighted: voting.WeightedMatches
    sources: Ints  # for each pixel of the hole, or −1
    boundary: Ints  # the indices just around the hole
    misfit: Floats  # there, the known value minus the voted one

    @property
    def source_indices(self) -> Ints:
        """Like `sources`, but a pixel that has none is its own source."""
        return np.where(self.sources >= 0, self.sources, self.level.hole_indices)


def metric_for(level: Level) -> Metric:
    # Coarse levels decide what goes where, so there a wrong colour or segment costs more.
    mean_removal, segment_penalty = (0.95, 0.15) if level.scale == 1 else (0.8, 0.3)
    return Metric(
        CHANNEL_SCALES,
        0.1**0.5,
        mean_removal=mean_removal,
        spatial_penalty=0.005 * level.scale * (not level.mosaic),
        segment_penalty=segment_penalty,
        max_unknown=level.max_unknown,
    )


def relative_depth(level: Level) -> Floats:
    """A column with a value for each hole pixel: from 0 within 4 pixels of a known one, to 1 at 12 pixels or more."""
    return np.clip((level.depths.ravel()[level.hole_indices, None] * level.scale - 4) / 8, 0, 1).astype(np.float32)


def fill_level(
    level: Level,
    coarser: LevelResult | None,
    settings: SearchSettings,
    grain: float,
    rng: np.random.Generator,
    initial_sources: Ints | None = None,
) -> LevelResult:
    """Fill the level's hole, starting from a coarser level's result or from a map of `initial_sources`.

    After the last round at full resolution, the caller adds the grain and blends the seam.
    """
    metric, indices, depth = metric_for(level), level.hole_indices, relative_depth(level)
    start = level.at(indices)
    lle_metric = metric._replace(channel_scales=LLE_CHANNEL_SCALES)
    boundary, unknowns = level.boundary(), Unknowns.of(level.hole)
    hole_and_boundary = np.concatenate([indices, boundary])
    nnf = new_field(level, settings.spacing + 1, 0, settings.matches)  # a sparser grid is enough at first
    if coarser is not None:
        _start_from_coarser(level, nnf, coarser)
    elif initial_sources is not None:
        middle = PATCH // 2 * (level.stride + 1)
        nnf.matches[:, 0] = np.maximum(initial_sources.ravel()[nnf.targets + middle] - middle, -1)
    if grain and (coarser is not None or initial_sources is not None):
        _paste_best_matches(level, nnf, metric)
    if level.mosaic:
        level.packed[0].reshape(-1, 4)[indices, STRENGTH] *= STRENGTH_BOOST
    for number in range(settings.rounds):
        if number:  # a shifted grid sees other patches
            nnf, old = new_field(level, settings.spacing, number % settings.spacing, settings.matches), nnf
            inherit(nnf, level.stride, old, level.stride, 1)
        improve(nnf, level, metric, passes=1 if number else 2, tries=settings.tries, seed=int(rng.integers(2**62)))
        weighted = voting.lle_weights(nnf, level, lle_metric, ridge=0.3 if level.scale == 1 else 3.0)
        voted = voting.vote(weighted, level.packed, level, metric, hole_and_boundary, metric.mean_removal)
        estimate, misfit = voted[:, : len(indices)], level.at(boundary) - voted[:, len(indices) :]
        last = level.scale == 1 and number == settings.rounds - 1
        if not last:
            estimate += _spread_misfit(level, unknowns, boundary, misfit)
        estimate += PRIOR_WEIGHT * (1 - depth) * (start - estimate)
        level.put(indices, estimate)
        result = LevelResult(level, start, nnf, weighted, voting.best_sources(weighted, level), boundary, misfit)
        if grain and not last:  # a smooth estimate would attract smooth matches
            amount = np.minimum(0.5 + 0.7 * depth, 1)
            level.put(indices, estimate + amount * missing_grain(level, result.source_indices))
    return result


def _start_from_coarser(level: Level, nnf: NearestNeighbourField, coarser: LevelResult) -> None:
    """Add what the coarser level changed, and start from its matches."""
    above = coarser.level
    change = np.zeros(above.packed.shape, np.float32)
    change.reshape(len(change), -1, 4)[:, above.hole_indices] = above.at(above.hole_indices) - coarser.start
    level.put(level.hole_indices, level.at(level.hole_indices) + above.upsampled(change, level))
    inherit(nnf, level.stride, coarser.nnf, above.stride, 2)


def _paste_best_matches(level: Level, nnf: NearestNeighbourField, metric: Metric) -> None:
    """Give an upsampled fill the detail that its sources have at this resolution."""
    # The outer rings of the hole are more accurate as they are.
    inner = level.hole_indices[level.depths.ravel()[level.hole_indices] > 2]
    best = voting.best_match_only(nnf, level, metric)
    level.put(inner, voting.vote(best, level.packed, level, metric, inner, metric.mean_removal))


def _spread_misfit(level: Level, unknowns: Unknowns, boundary: Ints, misfit: Floats) -> Floats:
    """The misfit on the boundary, spread smoothly into the hole."""
    planes = np.zeros(level.packed.shape, np.float32)
    flat = planes.reshape(len(planes), -1, 4)
    flat[:, boundary] = misfit
    for plane in planes:
        diffuse(plane, unknowns, unknowns.isotropic(), anchor=0.015, tolerance=0.1)
    return flat.take(level.hole_indices, axis=1)
