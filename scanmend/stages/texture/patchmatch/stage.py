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
    """Fill a layer by PatchMatch search and patch voting, then restore the grain.

    For 8×8 patches that overlap the hole, a randomised search finds the nearest source patches [1]_ [2]_. The distance
    is a weighted sum of squared differences that ignores most of the mean colour difference, and that grows for distant
    sources and for sources in other segments. Each patch is predicted as the linear combination of its matches that
    best reconstructs it, and overlapping predictions are averaged. Thick damage starts on a coarser pyramid level, and
    thin damage from the earlier stages' fill.

    The average is accurate, but too smooth. To restore the grain, each pixel takes the texture of its single best
    source, and two frequency bands are amplified towards their energy at the sources.

    With ``layer="texture"`` it needs ``structure`` and ``texture``, and compares patches on their sum and on the
    texture's local strength. Otherwise it needs only the named layer, and restores grain by the two bands alone. It
    uses ``segments`` if an earlier stage gave them. It gives the filled layer, ``sources``, the (y, x) of each filled
    pixel's best source, and ``misfit``, the known minus the predicted value just outside the hole. Follow it with
    `PoissonBlend`, which uses the misfit to remove the seam.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    grain : float
        How much grain is restored, from 0 to 1. With 0 the result is the plain average, which is closer to the truth
        but looks smooth. Deep inside a hole, any other value acts as 1.
    matches : int
        The number of source patches that predict each patch at full resolution, from 1 to 64. More give a more accurate
        average, and are slower.
    rounds : int
        The number of rounds of search and voting at full resolution. Each refines the previous fill.
    spacing : int
        The distance between neighbouring patches at full resolution, from 1 to 4 pixels; the first round uses one more.
        Smaller values average more predictions, and are slower.
    tries : int
        The number of random candidates for a patch in each pass of the search. As many again are drawn near its best
        matches. More find closer matches, and are slower.

    References
    ----------
    .. [1] Barnes et al., 2009.
    .. [2] Barnes et al., 2010.

    Examples
    --------
    A checkerboard continues through a hole:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image = np.float32(0.3 + 0.4 * ((y // 4 + x // 4) % 2))
    >>> mask = np.pad(np.ones((8, 8), bool), 20)
    >>> pipeline = Pipeline(stages.LocalWiener(), stages.SteeredDiffusion(), stages.PatchMatch(), stages.PoissonBlend())
    >>> result = scanmend.restore(image * ~mask, mask, pipeline)
    >>> bool(abs(result - image).max() < 0.05)
    True
    """

    layer: str = "texture"
    grain: float = between(0.8, 0, 1)
    matches: int = whole(8, 1, 64)
    rounds: int = whole(2)
    spacing: int = whole(3, 1, 4)
    tries: int = whole(6)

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
