"""This module runs the rounds of matching and voting on one level, and passes the result to the next finer one."""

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


class Tuning(NamedTuple):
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


FINE = Tuning(
    strength_scale=3.0,
    strength_gain=1.25,
    strength_return=0.17,
    unknown_weight=0.04,
    mean_removal=0.95,
    spatial_penalty=0.015,
    segment_penalty=0.3,
    coherence=0.45,
    first_passes=2,
    ridge=0.17,
    decay=0.92,
    tie=0.25,
    tie_scale=4.0,
)
# Coarse levels decide what goes where, so there a wrong colour or segment costs more.
COARSE = FINE._replace(
    strength_scale=2.4,
    strength_gain=1.15,
    unknown_weight=0.08,
    mean_removal=0.7,
    spatial_penalty=0.012,
    segment_penalty=1.0,
    first_passes=1,
    ridge=1.5,
    decay=0.9,
    tie=0.1,
    tie_scale=3.0,
)
# A fill without grain averages many matches, which may come from further away and need not continue each other.
SMOOTH_FINE = FINE._replace(
    strength_scale=2.4,
    strength_gain=1.0,
    strength_return=0.0,
    unknown_weight=0.1,
    spatial_penalty=0.005,
    coherence=0.0,
    tie=0.1,
)
SMOOTH_COARSE = SMOOTH_FINE._replace(
    strength_scale=2.8, unknown_weight=0.08, mean_removal=0.8, ridge=1.5, decay=0.9, tie_scale=3.0
)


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
        """Return `sources`, with each pixel that has none as its own source."""
        return np.where(self.sources >= 0, self.sources, self.level.hole_indices)


def relative_depth(level: Level) -> Floats:
    """Return a column with each hole pixel's depth, from 0 within 4 pixels of a known one to 1 from 12 on."""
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
    tuning = fine if level.scale == 1 else coarse
    indices = level.hole_indices
    depth = relative_depth(level)
    if guide is not None:  # the estimate is then worth matching, more than the neighbours are worth continuing
        tuning = tuning._replace(unknown_weight=0.5, coherence=tuning.coherence / 5, strength_gain=1.0)
    metric = _metric(level, tuning)
    start = level.at(indices)
    boundary = level.boundary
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
    wanted_strengths = tuning.strength_gain * start[0, :, STRENGTH]
    if level.mosaic:
        strengths[indices] *= MOSAIC_STRENGTH
    tie = tuning.tie if guide is None else tuning.tie * (1 - guide.weights(level))
    for number in range(settings.rounds):
        if number:  # a shifted grid sees other patches
            old = nnf
            nnf = new_field(level, settings.spacing, number % settings.spacing, settings.matches)
            inherit(nnf, level.stride, old, level.stride, 1)
        if guide is not None:
            level.put(indices, level.at(indices) + guide.correction(level))
        strengths[indices] += tuning.strength_return * (wanted_strengths - strengths[indices])
        passes = 1 if number else tuning.first_passes
        improve(nnf, level, metric, passes=passes, tries=settings.tries, seed=int(rng.integers(2**62)))
        weighted = voting.lle_weights(nnf, level, lle_metric, tuning.ridge)
        voted = voting.vote(weighted, level, metric)
        misfit = level.at(boundary) - voted[:, len(indices) :]
        seam = spread_inwards(level, boundary, misfit, tuning.decay)
        estimate = voted[:, : len(indices)] + seam
        estimate += PRIOR_WEIGHT * (1 - depth) * (start - estimate)
        estimate += tie * level.smoothed_change(start - estimate, tuning.tie_scale)
        level.put(indices, estimate)
        last = level.scale == 1 and number == settings.rounds - 1
        if settings.grain or number == settings.rounds - 1:
            chosen = voting.best_sources(nnf, weighted.confidence, level)
            result = LevelResult(level, start, nnf, chosen, boundary, misfit, seam)
        if settings.grain and not last:  # a smooth estimate would attract smooth matches
            level.put(indices, estimate + (0.3 + 0.7 * depth) * missing_grain(level, result.source_indices))
    return result


def _metric(level: Level, tuning: Tuning) -> Metric:
    return Metric(
        np.array([*COLOUR_SCALES, tuning.strength_scale], np.float32),
        tuning.unknown_weight**0.5,
        mean_removal=tuning.mean_removal,
        spatial_penalty=tuning.spatial_penalty * level.scale * (not level.mosaic),
        segment_penalty=tuning.segment_penalty,
        coherence=tuning.coherence,
        max_unknown=level.max_unknown,
    )


def _start_from_sources(level: Level, nnf: NearestNeighbourField, sources: Ints) -> None:
    """Make the source that a map gives for the middle of each patch that patch's first match."""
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
