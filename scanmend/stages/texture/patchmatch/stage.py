"""The PatchMatch texture stage."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import blur
from scanmend.stages.numerics.onion import guess
from scanmend.stages.stage import Stage, between, whole
from scanmend.stages.texture.patchmatch import vote
from scanmend.stages.texture.patchmatch.contrast import lost_contrast
from scanmend.stages.texture.patchmatch.level import PAD, Level, colour_basis, pack, padded
from scanmend.stages.texture.patchmatch.rounds import Effort, Outcome, metric_for, settle, thickness
from scanmend.stages.texture.synthesis import no_sources, segments_of
from scanmend.stages.window import Layers, Window

THICK = 3  # damage is filled on a coarser level while it is this many of that level's pixels deep
DEEP_CONTRAST = 1.4  # overshoots, because the raised bands overlap and their energy is smoothed


@dataclass(frozen=True, kw_only=True)
class PatchMatch(Stage):
    """Predict each 8×8 patch from its nearest matches, average the overlaps, then put the grain back.

    Thick damage starts on a coarser level, and thin damage from the earlier stages' fill. Patches are compared on
    structure plus texture and on the texture's local strength; those of other segments count as further off.
    The average is the best estimate but too smooth, so each pixel then takes the texture of its one best source,
    and two bands of detail are raised towards the energy that the sources have.

    On a layer other than `texture` there is no texture to take, and only the bands are raised.
    It also gives `misfit`: just outside the hole, the known value less the voted one, for `PoissonBlend`.
    """

    layer: str = "texture"
    grain: float = between(0.8, 0, 1)  # 0 leaves the plain average; deep in a hole, any other value acts as 1
    matches: int = whole(8, 1, 64)  # that each patch is predicted from
    rounds: int = whole(2)  # of matching and voting at full resolution
    spacing: int = whole(3, 1, 4)  # pixels between patches
    tries: int = whole(6)  # random candidates for each patch and pass

    @property
    def needs(self) -> tuple[str, ...]:
        return ("structure", "texture") if self.layer == "texture" else (self.layer,)

    @property
    def gives(self) -> tuple[str, ...]:
        return (self.layer, "sources", "misfit")

    def run(self, window: Window) -> Layers:
        values, split = window[self.layer], self.layer == "texture"
        basis, inverse = colour_basis(values.shape[2])
        strength = np.zeros(window.hole.shape, np.float32)
        textures = pack(values, basis, strength) if split else None
        if textures is not None:
            strength = local_strength(textures[0, PAD:-PAD, PAD:-PAD, 0], window.hole)
        quads, hole = pack(values + window["structure"] if split else values, basis, strength), padded(window.hole)
        level = Level(quads, hole, hole, padded(window.known & ~window.source, True), padded(segments_of(window)))
        filled, sources, misfit = values.copy(), no_sources(window.hole), np.zeros(values.shape, np.float32)
        if level.has_sources():  # otherwise the earlier stages' fill stands
            outcome = self._settle_pyramid(level, window)
            if self.grain:
                self._add_grain(outcome, textures)
            inside = level.pixels(level.places)
            filled[inside] = unpacked(level.at(level.places), inverse) - (window["structure"][inside] if split else 0)
            sources[inside] = np.where(outcome.sources >= 0, level.pixels(outcome.sources), -1).T
            misfit[level.pixels(outcome.rim)] = unpacked(outcome.misfit, inverse)
        return {self.layer: filled, "sources": sources, "misfit": misfit}

    def _settle_pyramid(self, finest: Level, window: Window) -> Outcome:
        levels, outcome, rng = [finest], None, window.rng()
        while coarser := levels[-1].halved(THICK):
            levels.append(coarser)
        for level in reversed(levels[1:]):
            outcome = settle(level, outcome, Effort(matches=4, spacing=2, rounds=3, tries=self.tries), self.grain, rng)
        return settle(finest, outcome, Effort(self.matches, self.spacing, self.rounds, self.tries), self.grain, rng)

    def _add_grain(self, outcome: Outcome, textures: Floats | None) -> None:
        level, deep = outcome.level, thickness(outcome.level)
        if textures is not None:
            voted = vote.tally(outcome.ballot, textures, level, metric_for(level), level.places, relight=0)
            theirs = textures.reshape(len(textures), -1, 4).take(outcome.origins, axis=1)
            amount = (self.grain + (1 - self.grain) * deep) * (outcome.sources >= 0)[:, None]
            level.put(level.places, level.at(level.places) + amount * (theirs - voted))
        level.put(
            level.places,
            level.at(level.places)
            + lost_contrast(level, outcome.origins, self.grain + (DEEP_CONTRAST - self.grain) * deep),
        )


def local_strength(texture: Floats, hole: Flags) -> Floats:
    """The mean magnitude of a (y, x) texture around each pixel, carried into the hole. It is 0 there itself."""
    strength = blur(abs(texture), 1.5) / (blur((~hole).astype(np.float32), 1.5) + np.float32(1e-6))
    guess(strength[..., None], hole)
    return strength


def unpacked(quads: Floats, inverse: Floats) -> Floats:
    """(quad, pixel, 4) values as (pixel, channel)."""
    return np.asarray(np.einsum("qpl,qlc->pc", quads, inverse.reshape(len(quads), 4, -1)))
