"""Rounds of matching and voting on one level, and passing the result to the next finer one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.texture.patchmatch import voting
from scanmend.stages.texture.patchmatch.contrast import missing_grain
from scanmend.stages.texture.patchmatch.distance import Metric
from scanmend.stages.texture.patchmatch.guide import Guide
from scanmend.stages.texture.patchmatch.level import PATCH, STRENGTH, Level
from scanmend.stages.texture.patchmatch.nearest_neighbours import NearestNeighbourField, improve, inherit, new_field
from scanmend.stages.texture.patchmatch.seams import spread_inwards

COLOUR_SCALES = (1, 2.4, 2.4)  # brightness, and two opponent colours
LLE_STRENGTH_SCALE = 1.6
PRIOR_WEIGHT = 0.05  # of the earlier stages' fill, in thin damage
# SSD favours smooth patches. That adds up over the scales of a thick hole, so each asks for so much more texture.
MOSAIC_STRENGTH = 2.3


class SearchSettings(NamedTuple):
    matches: int  # kept for each patch
    spacing: int  # between target patches
    rounds: int
    tries: int  # random candidates for each patch and pass
    grain: bool  # whether the fill is to look real, or to be as near the truth as possible


class Constants(NamedTuple):
    strength_scale: float  # the square root of the weight of the texture's strength
    strength_gain: float  # how much more texture than the surroundings have is asked for
    strength_return: float  # how far each round moves the strength back towards that
    unknown_weight: float
    mean_removal: float
    spatial_penalty: float  # for each pixel of the scan
    segment_penalty: float
    coherence: float  # continuing the neighbours' matches keeps texture whole, at some cost in exactness
    first_passes: int
    ridge: float
    decay: float  # of the seam's correction, from one ring to the next
    tie: float  # the share of the filled structure in the low frequencies
    tie_scale: float  # of the Gaussian that bounds those


FINE = Constants(3.0, 1.25, 0.17, 0.04, 0.95, 0.015, 0.3, 0.45, 2, 0.17, 0.92, 0.25, 4.0)
# Coarse levels decide what goes where, so there a wrong colour or segment costs more.
COARSE = Constants(2.4, 1.15, 0.17, 0.08, 0.7, 0.012, 1.0, 0.45, 1, 1.5, 0.9, 0.1, 3.0)
# A fill without grain averages many matches, which may come from further away and need not continue each other.
SMOOTH_FINE = Constants(2.4, 1.0, 0.0, 0.1, 0.95, 0.005, 0.3, 0.0, 2, 0.17, 0.92, 0.1, 4.0)
SMOOTH_COARSE = Constants(2.8, 1.0, 0.0, 0.08, 0.8, 0.005, 0.3, 0.0, 2, 1.5, 0.9, 0.1, 3.0)


@dataclass(frozen=True, eq=False)
class LevelResult:
    level: Level  # with its hole filled
    start: Floats  # what the hole held before
    nnf: NearestNeighbourField
    sources: Ints  # for each pixel of the hole, or −1
    boundary: Ints  # the indices just around the hole
    misfit: Floats  # there, the known value minus the voted one
    seam: Floats  # what was added to the hole for that misfit

    @property
    def source_indices(self) -> Ints:
        """Like `sources`, but a pixel that has none is its own source."""
        return np.where(self.sources >= 0, self.sources, self.level.hole_indices)


def relative_depth(level: Level) -> Floats:
    """A column with a value for each hole pixel: from 0 within 4 pixels of a known one, to 1 at 12 pixels or more."""
    return np.clip((level.depths.ravel()[level.hole_indices, None] * level.scale - 4) / 8, 0, 1).astype(np.float32)


def fill_level(
    level: Level,
    coarser: LevelResult | None,
    settings: SearchSettings,
    rng: np.random.Generator,
    guide: Guide | None,
    initial_sources: Ints | None = None,
) -> LevelResult:
    """Fill the level's hole, starting from a coarser level's result or from a map of `initial_sources`.

    What the hole holds at first is the filled structure, and the low frequencies stay tied to it. After the last round
    at full resolution, the caller adds the grain and blends the seam.
    """
    fine, coarse = (FINE, COARSE) if settings.grain else (SMOOTH_FINE, SMOOTH_COARSE)
    constants, indices, depth = fine if level.scale == 1 else coarse, level.hole_indices, relative_depth(level)
    if guide is not None:  # the estimate is then worth matching, more than the neighbours are worth continuing
        constants = constants._replace(unknown_weight=0.5, coherence=constants.coherence / 5, strength_gain=1.0)
    metric, start, boundary = _metric(level, constants), level.at(indices), level.boundary
    lle_metric = metric._replace(channel_scales=np.array([*COLOUR_SCALES, LLE_STRENGTH_SCALE], np.float32))
    nnf = new_field(level, settings.spacing + 1, 0, settings.matches)  # a sparser grid is enough at first
    if coarser is not None:
        _start_from_coarser(level, nnf, coarser)
    for sources in (initial_sources, level.proposed):
        if sources is not None:
            _start_from_sources(level, nnf, sources)
    if settings.grain and (coarser is not None or initial_sources is not None):
        _paste_best_matches(level, nnf, metric)
    strengths = level.packed[0].reshape(-1, 4)[:, STRENGTH]
    wanted_strengths = constants.strength_gain * start[0, :, STRENGTH]
    if level.mosaic:
        strengths[indices] *= MOSAIC_STRENGTH
    tie = constants.tie if guide is None else constants.tie * (1 - guide.weights(level))
    for number in range(settings.rounds):
        if number:  # a shifted grid sees other patches
            nnf, old = new_field(level, settings.spacing, number % settings.spacing, settings.matches), nnf
            inherit(nnf, level.stride, old, level.stride, 1)
        if guide is not None:
            level.put(indices, level.at(indices) + guide.correction(level))
        strengths[indices] += constants.strength_return * (wanted_strengths - strengths[indices])
        passes = 1 if number else constants.first_passes
        improve(nnf, level, metric, passes=passes, tries=settings.tries, seed=int(rng.integers(2**62)))
        weighted = voting.lle_weights(nnf, level, lle_metric, constants.ridge)
        voted = voting.vote(weighted, level, metric)
        misfit = level.at(boundary) - voted[:, len(indices) :]
        seam = spread_inwards(level, boundary, misfit, constants.decay)
        estimate = voted[:, : len(indices)] + seam
        estimate += PRIOR_WEIGHT * (1 - depth) * (start - estimate)
        estimate += tie * level.smoothed_change(start - estimate, constants.tie_scale)
        level.put(indices, estimate)
        last = level.scale == 1 and number == settings.rounds - 1
        if settings.grain or number == settings.rounds - 1:
            chosen = voting.best_sources(nnf, weighted.confidence, level)
            result = LevelResult(level, start, nnf, chosen, boundary, misfit, seam)
        if settings.grain and not last:  # a smooth estimate would attract smooth matches
            level.put(indices, estimate + (0.3 + 0.7 * depth) * missing_grain(level, result.source_indices))
    return result


def _metric(level: Level, constants: Constants) -> Metric:
    return Metric(
        np.array([*COLOUR_SCALES, constants.strength_scale], np.float32),
        constants.unknown_weight**0.5,
        mean_removal=constants.mean_removal,
        spatial_penalty=constants.spatial_penalty * level.scale * (not level.mosaic),
        segment_penalty=constants.segment_penalty,
        coherence=constants.coherence,
        max_unknown=level.max_unknown,
    )


def _start_from_sources(level: Level, nnf: NearestNeighbourField, sources: Ints) -> None:
    """Where a map gives the source of a patch's middle, that is its first match."""
    middle = PATCH // 2 * (level.stride + 1)
    first = sources.ravel()[nnf.targets + middle] - middle
    nnf.matches[first >= 0, 0] = first[first >= 0]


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
    inner = np.flatnonzero(level.depths.ravel()[level.hole_indices] > 2)
    voted = voting.vote(voting.best_match_only(nnf, level, metric), level, metric)
    level.put(level.hole_indices[inner], voted.take(inner, axis=1))
