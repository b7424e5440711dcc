"""Rounds of matching and voting on one level, and passing the outcome to the next finer one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.texture.patchmatch import vote
from scanmend.stages.texture.patchmatch.contrast import lost_grain
from scanmend.stages.texture.patchmatch.field import Field, Metric, improve, inherit, lay_field
from scanmend.stages.texture.patchmatch.level import SIDE, STRENGTH, Level

LANES = np.array([1, 2, 2, 2.8], np.float32)  # colour differences are small, and so is the texture's strength
FITTING_LANES = np.array([1, 2, 2, 1.4], np.float32)
# SSD favours smooth patches, and over the many scales of a thick hole that adds up. So each asks for rougher ones.
ROUGHER = 1.6
PRIOR = 0.05  # the share that the earlier stages' fill keeps in thin damage


class Effort(NamedTuple):
    matches: int  # kept for each patch
    spacing: int  # between target patches
    rounds: int
    tries: int  # random candidates for each patch and pass


@dataclass(frozen=True, eq=False)
class Outcome:
    level: Level  # with its hole filled
    start: Floats  # what the hole held before
    field: Field
    ballot: vote.Ballot
    sources: Ints  # for each place of the hole, or −1
    rim: Ints  # the places just around the hole
    misfit: Floats  # there, the known value less the voted one

    @property
    def origins(self) -> Ints:
        """The sources, with a pixel that has none as its own."""
        return np.where(self.sources >= 0, self.sources, self.level.places)


def metric_for(level: Level) -> Metric:
    # Coarse levels decide what goes where, so there a wrong colour or segment costs more.
    relight, foreign = (0.95, 0.15) if level.scale == 1 else (0.8, 0.3)
    return Metric(
        LANES,
        0.1**0.5,
        relight=relight,
        remote=0.005 * level.scale * (not level.mosaic),
        foreign=foreign,
        most_lost=level.most_lost,
    )


def thickness(level: Level) -> Floats:
    """For each place of the hole, as a column: 0 where known pixels are near enough to predict it, to 1 deep inside."""
    return np.clip((level.depths.ravel()[level.places, None] * level.scale - 4) / 8, 0, 1).astype(np.float32)


def settle(
    level: Level,
    coarser: Outcome | None,
    effort: Effort,
    grain: float,
    rng: np.random.Generator,
    hints: Ints | None = None,
) -> Outcome:
    """Fill the level's hole, starting from a coarser level's outcome, or from `hints`, a source for each place.

    The last round at full resolution leaves its grain and its seam to the caller.
    """
    metric, places, start, deep = metric_for(level), level.places, level.at(level.places), thickness(level)
    fitting = metric._replace(lanes=FITTING_LANES)
    rim, unknowns = level.rim(), Unknowns.of(level.hole)
    field = lay_field(level, effort.spacing + 1, 0, effort.matches)  # the first round only has to come close
    if coarser is not None:
        _take_over(level, field, coarser)
    elif hints is not None:
        middle = SIDE // 2 * (level.stride + 1)
        field.matches[:, 0] = np.maximum(hints.ravel()[field.targets + middle] - middle, -1)
    if grain and (coarser is not None or hints is not None):
        _paste_nearest(level, field, metric)
    if level.mosaic:
        level.quads[0].reshape(-1, 4)[places, STRENGTH] *= ROUGHER
    for number in range(effort.rounds):
        if number:  # a shifted grid sees other patches
            field, old = lay_field(level, effort.spacing, number % effort.spacing, effort.matches), field
            inherit(field, level.stride, old, level.stride, 1)
        improve(field, level, metric, passes=1 if number else 2, tries=effort.tries, seed=int(rng.integers(2**62)))
        ballot = vote.regressed(field, level, fitting, ridge=0.3 if level.scale == 1 else 3.0)
        voted = vote.tally(ballot, level.quads, level, metric, np.concatenate([places, rim]), metric.relight)
        estimate, misfit = voted[:, : len(places)], level.at(rim) - voted[:, len(places) :]
        last = level.scale == 1 and number == effort.rounds - 1
        if not last:
            estimate += _membrane(level, unknowns, rim, misfit)
        estimate += PRIOR * (1 - deep) * (start - estimate)
        level.put(places, estimate)
        outcome = Outcome(level, start, field, ballot, vote.best_sources(ballot, level), rim, misfit)
        if grain and not last:  # a smooth guess would draw smooth matches
            level.put(places, estimate + np.minimum(0.5 + 0.7 * deep, 1) * lost_grain(level, outcome.origins))
    return outcome


def _take_over(level: Level, field: Field, coarser: Outcome) -> None:
    """Add what the coarser level changed, and start from its matches."""
    above = coarser.level
    change = np.zeros(above.quads.shape, np.float32)
    change.reshape(len(change), -1, 4)[:, above.places] = above.at(above.places) - coarser.start
    level.put(level.places, level.at(level.places) + above.enlarged(change, level))
    inherit(field, level.stride, coarser.field, above.stride, 2)


def _paste_nearest(level: Level, field: Field, metric: Metric) -> None:
    """Give an enlarged fill the detail that its sources have at this resolution."""
    inner = level.places[level.depths.ravel()[level.places] > 2]  # the outer rings are better predicted as they are
    level.put(inner, vote.tally(vote.nearest(field, level, metric), level.quads, level, metric, inner, metric.relight))


def _membrane(level: Level, unknowns: Unknowns, rim: Ints, misfit: Floats) -> Floats:
    """The misfit on the rim, spread smoothly into the hole."""
    planes = np.zeros(level.quads.shape, np.float32)
    flat = planes.reshape(len(planes), -1, 4)
    flat[:, rim] = misfit
    for plane in planes:
        diffuse(plane, unknowns, unknowns.isotropic(), anchor=0.015, tolerance=0.1)
    return flat.take(level.places, axis=1)
