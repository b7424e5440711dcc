"""This module has the PatchMatch texture stage."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.stages.numerics.filters import blur
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.parameters import between, whole
from scanmend.stages.stage import Stage
from scanmend.stages.texture.patchmatch.contrast import missing_detail
from scanmend.stages.texture.patchmatch.guide import Guide
from scanmend.stages.texture.patchmatch.level import DONOR, PAD, STRENGTH, Level, colour_basis, pack, padded
from scanmend.stages.texture.patchmatch.offsets import repeating_sources
from scanmend.stages.texture.patchmatch.outliers import rare_outliers
from scanmend.stages.texture.patchmatch.rounds import (
    LevelResult,
    SearchSettings,
    fill_level,
    relative_depth,
)
from scanmend.stages.texture.patchmatch.seams import copy_proposed
from scanmend.stages.texture.synthesis import no_sources, segments_of
from scanmend.stages.window import Layers, Window

MIN_DEPTH = 3  # damage is filled on a coarser level while it is this many of that level's pixels deep
COARSE_MATCHES = {True: 3, False: 5}  # with grain and without: an average of more is smoother, and more exact
COARSE_ROUNDS = 3
NATURAL_GRAIN = 0.8  # the value of `grain` that gives as much as the surroundings have


@dataclass(frozen=True, kw_only=True)
class PatchMatch(Stage):
    """Fill a layer by PatchMatch search and patch voting, then restore the grain.

    For 8×8 patches that overlap the hole, a randomised search finds the nearest source patches [1]_ [2]_. The distance
    is a weighted sum of squared differences that ignores most of the mean colour difference. It grows for distant
    sources and for sources in other segments, and falls for those that continue their neighbours' sources. Each patch
    is predicted as the linear combination of its matches that best reconstructs it, and overlapping predictions are
    averaged. After every round, the low frequencies are drawn back towards the earlier stages' fill.

    Thick damage starts on a coarser pyramid level. Where the whole ring around a hole repeats at some offset [3]_, as
    bricks and halftone screens do, the hole starts as a copy from there instead. A small mark with far more contrast
    than anything near it, such as a lamp, a star or an unmarked speck, is never copied.

    The average is accurate, but too smooth. To restore the grain, each pixel takes the finest detail of its single best
    source, and coarser detail is amplified towards its contrast at the sources.

    With ``layer="texture"`` it needs ``structure`` and ``texture``, and compares patches on their sum and on the
    texture's local strength. Otherwise it needs only the named layer. It uses ``segments`` if an earlier stage gave
    them, and follows a guide and a donor. It gives the filled layer, ``sources``, the (y, x) of each filled
    pixel's best source, and ``misfit``, the known minus the predicted value just outside the hole. Follow it with
    `PoissonBlend`, which uses the misfit to remove the seam.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    grain : float
        How much grain is restored, from 0 to 1. With 0 the result is the plain average, which is closer to the truth
        but looks smooth. The default matches the surroundings, and deep inside a hole any value above 0 acts like it.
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
    .. [3] He and Sun, 2012.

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
    matches: int = whole(7, 1, 64)
    rounds: int = whole(2)
    spacing: int = whole(3, 1, 4)
    tries: int = whole(9)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("structure", "texture") if self.layer == "texture" else (self.layer,)

    @property
    def gives(self) -> tuple[str, ...]:
        return (self.layer, "sources", "misfit")

    @property
    def follows_guide(self) -> bool:
        return True

    @property
    def searches_donor(self) -> bool:
        return True

    @property
    def gives_grain(self) -> bool:
        return self.grain > 0

    def run(self, window: Window) -> Layers:
        values = window[self.layer]
        split = self.layer == "texture"
        basis, inverse = colour_basis(values.shape[2])
        strength = (
            local_strength(values @ basis[:, 0], window.hole) if split else np.zeros(window.hole.shape, np.float32)
        )
        level = _finest_level(pack(values, basis, strength, window["structure"] if split else None), window)
        filled = values.copy()
        sources = no_sources(window.hole)
        misfit = np.zeros(values.shape, np.float32)
        if level.has_sources():  # otherwise the earlier stages' fill stands
            guide = Guide.of(window, basis)
            indices = level.hole_indices
            if level.proposed is not None:
                copy_proposed(level)
            result = self._fill_pyramid(level, guide, window)
            if self.grain:
                level.put(indices, level.at(indices) + self._grain(result))
            if guide is not None:
                level.put(indices, level.at(indices) + guide.correction(level))
            inside = _in_window(level, indices)
            own = unpack(level.at(indices) - self._seam_to_undo(result), inverse)
            _set_rows(filled, inside, own - _rows(window["structure"]).take(inside, axis=0) if split else own)
            origins = np.stack(level.coordinates(result.sources), axis=1)
            origins[result.sources < 0] = -1
            _set_rows(sources, inside, origins)
            _set_rows(misfit, _in_window(level, result.boundary), unpack(result.misfit, inverse))
        return {self.layer: filled, "sources": sources, "misfit": misfit}

    def _fill_pyramid(self, finest: Level, guide: Guide | None, window: Window) -> LevelResult:
        if guide is not None:
            finest.put(finest.hole_indices, finest.at(finest.hole_indices) + guide.correction(finest))
        elif finest.proposed is None and (repeats := repeating_sources(finest)) is not None:
            finest.proposed = repeats
            copy_proposed(finest)
        levels = [(finest, guide)]
        while coarser := levels[-1][0].downsampled(MIN_DEPTH):
            guide = guide and guide.downsampled()
            levels.append((coarser, guide))
        grain = self.gives_grain
        coarse = SearchSettings(COARSE_MATCHES[grain], spacing=2, rounds=COARSE_ROUNDS, tries=self.tries, grain=grain)
        fine = SearchSettings(self.matches, self.spacing, self.rounds, self.tries, grain)
        rng = window.rng()
        result = None
        for level, own in reversed(levels):
            result = fill_level(level, result, fine if level is finest else coarse, rng, own)
        assert result is not None
        return result

    def _seam_to_undo(self, result: LevelResult) -> Floats | float:
        return result.seam  # Poisson blending mends it better

    def _grain(self, result: LevelResult) -> Floats:
        depth = relative_depth(result.level)
        detail = missing_detail(result.level, result.source_indices, result.start[0, :, STRENGTH], depth)
        return np.asarray((depth + (1 - depth) * self.grain / NATURAL_GRAIN) * detail)


def _finest_level(packed: Floats, window: Window) -> Level:
    hole = padded(window.hole)
    segments = segments_of(window)
    if "donor" in window:
        segments = np.where(window["donor"], np.int32(DONOR), segments)
    excluded = window.known & ~window.source
    if "guide" not in window:  # which may ask for just such a thing
        excluded |= window.source & rare_outliers(packed, window.source)
    level = Level(packed, hole, hole, padded(excluded, True), padded(segments))
    if "proposed_sources" in window:
        ys, xs = np.moveaxis(window["proposed_sources"], 2, 0)
        if (usable := window.hole & (ys >= 0) & window.source[ys, xs]).any():
            level.proposed = padded(np.where(usable, (ys + PAD) * level.stride + xs + PAD, -1).astype(np.int32), -1)
    return level


def _in_window(level: Level, indices: Ints) -> Ints:
    ys, xs = level.coordinates(indices)
    return ys * (level.stride - 2 * PAD) + xs


def _rows(layer: Pixels) -> Pixels:
    return layer.reshape(-1, layer.shape[2])


def _set_rows(layer: Pixels, indices: Ints, values: Pixels) -> None:
    """Set pixels one channel at a time, which NumPy does faster than a pixel at a time."""
    for channel, own in zip(_rows(layer).T, values.T, strict=True):
        channel[indices] = own


def local_strength(texture: Floats, hole: Flags) -> Floats:
    """Return the local mean magnitude of a (y, x) texture, extrapolated into the hole, where `texture` is 0."""
    strength = blur(abs(texture), 1.5)
    strength /= blur(np.subtract(np.float32(1 + 1e-6), hole), 1.5)
    fill_roughly(strength[..., None], hole)
    return strength


def unpack(packed: Floats, inverse: Floats) -> Floats:
    """Convert (group, pixel, 4) values to (pixel, channel)."""
    return np.asarray((packed @ inverse.reshape(len(packed), 4, -1)).sum(axis=0))
