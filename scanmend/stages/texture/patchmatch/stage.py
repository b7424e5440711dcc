"""The PatchMatch texture stage."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import blur
from scanmend.stages.numerics.onion import guess
from scanmend.stages.stage import Stage, between, whole
from scanmend.stages.texture.patchmatch import voting
from scanmend.stages.texture.patchmatch.contrast import missing_contrast
from scanmend.stages.texture.patchmatch.level import PAD, Level, colour_basis, pack, padded
from scanmend.stages.texture.patchmatch.rounds import (
    LevelResult,
    SearchSettings,
    fill_level,
    metric_for,
    relative_depth,
)
from scanmend.stages.texture.synthesis import no_sources, segments_of
from scanmend.stages.window import Layers, Window

MIN_DEPTH = 3  # damage is filled on a coarser level while it is this many of that level's pixels deep
DEEP_CONTRAST = 1.4  # above 1, because the raised bands overlap and their energy is smoothed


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
        packed, hole = pack(values + window["structure"] if split else values, basis, strength), padded(window.hole)
        level = Level(packed, hole, hole, padded(window.known & ~window.source, True), padded(segments_of(window)))
        filled, sources, misfit = values.copy(), no_sources(window.hole), np.zeros(values.shape, np.float32)
        if level.has_sources():  # otherwise the earlier stages' fill stands
            result = self._fill_pyramid(level, window)
            if self.grain:
                self._add_grain(result, textures)
            inside = level.coordinates(level.hole_indices)
            structure = window["structure"][inside] if split else 0
            filled[inside] = unpack(level.at(level.hole_indices), inverse) - structure
            sources[inside] = np.where(result.sources >= 0, level.coordinates(result.sources), -1).T
            misfit[level.coordinates(result.boundary)] = unpack(result.misfit, inverse)
        return {self.layer: filled, "sources": sources, "misfit": misfit}

    def _fill_pyramid(self, finest: Level, window: Window) -> LevelResult:
        levels, result, rng = [finest], None, window.rng()
        while coarser := levels[-1].downsampled(MIN_DEPTH):
            levels.append(coarser)
        coarse = SearchSettings(matches=4, spacing=2, rounds=3, tries=self.tries)
        for level in reversed(levels[1:]):
            result = fill_level(level, result, coarse, self.grain, rng)
        fine = SearchSettings(self.matches, self.spacing, self.rounds, self.tries)
        return fill_level(finest, result, fine, self.grain, rng)

    def _add_grain(self, result: LevelResult, textures: Floats | None) -> None:
        level, indices, depth = result.level, result.level.hole_indices, relative_depth(result.level)
        if textures is not None:
            voted = voting.vote(result.weighted, textures, level, metric_for(level), indices, mean_removal=0)
            at_sources = textures.reshape(len(textures), -1, 4).take(result.source_indices, axis=1)
            amount = (self.grain + (1 - self.grain) * depth) * (result.sources >= 0)[:, None]
            level.put(indices, level.at(indices) + amount * (at_sources - voted))
        contrast = self.grain + (DEEP_CONTRAST - self.grain) * depth
        level.put(indices, level.at(indices) + missing_contrast(level, result.source_indices, contrast))


def local_strength(texture: Floats, hole: Flags) -> Floats:
    """The mean magnitude of a (y, x) texture around each pixel, extrapolated into the hole, where `texture` is 0."""
    strength = blur(abs(texture), 1.5) / (blur((~hole).astype(np.float32), 1.5) + np.float32(1e-6))
    guess(strength[..., None], hole)
    return strength


def unpack(packed: Floats, inverse: Floats) -> Floats:
    """(group, pixel, 4) values as (pixel, channel)."""
    return np.asarray(np.einsum("gpk,gkc->pc", packed, inverse.reshape(len(packed), 4, -1)))
