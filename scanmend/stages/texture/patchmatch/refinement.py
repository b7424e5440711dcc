"""These stages bring a coarse fill to a finer scale. Every pipeline uses them for holes thicker than a window."""

from dataclasses import dataclass

import numpy as np

from scanmend.stages.decompose.local_wiener import LocalWiener
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.stage import Stage
from scanmend.stages.texture.patchmatch.guide import Guide
from scanmend.stages.texture.patchmatch.level import PAD, Level
from scanmend.stages.texture.patchmatch.rounds import LevelResult, SearchSettings, fill_level
from scanmend.stages.texture.patchmatch.stage import PatchMatch
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class GuidedSplit(LocalWiener):
    """Decompose as `LocalWiener` does, but keep the upsampled coarse fill as the structure in the hole."""

    def run(self, window: Window) -> Layers:
        image = window["image"]
        structure = self._structure(window["image"])
        unknowns = Unknowns.of(window.hole)
        unknowns.put(structure, unknowns.take(image))
        return {"structure": structure, "texture": image - structure}


@dataclass(frozen=True, kw_only=True)
class Refinement(PatchMatch):
    """Run PatchMatch from an upsampled coarse fill and its `sources`, on a mosaic of the source blocks."""

    def _fill_pyramid(self, finest: Level, guide: Guide | None, window: Window) -> LevelResult:
        finest.mosaic = True
        rng = window.rng()
        result = None
        half = finest.downsampled(0)
        level = half or finest
        ys, xs = np.moveaxis(window["sources"][:: level.scale, :: level.scale] // level.scale, 2, 0)
        initial_sources = np.pad(np.where(ys >= 0, (ys + PAD) * level.stride + xs + PAD, -1), PAD, constant_values=-1)
        settings = SearchSettings(matches=2, spacing=3, rounds=1, tries=4, grain=True)
        if half:
            result = fill_level(half, None, settings, rng, guide and guide.downsampled(), initial_sources)
        return fill_level(finest, result, settings, rng, guide, None if half else initial_sources)

    def _seam_to_undo(self, result: LevelResult) -> float:
        return 0  # the coarser fill has already met the surroundings, so no Poisson blending follows


@dataclass(frozen=True, kw_only=True)
class Enlargement(Stage):
    """Blend a smooth upsampled fill, the `coarse` layer, into the known pixels around it."""

    def run(self, window: Window) -> Layers:
        misfit = window["image"] - window["coarse"]
        unknowns = Unknowns.of(window.hole)
        diffuse(misfit, unknowns, unknowns.isotropic(), anchor=0.05, tolerance=0.03)
        return {"restored": window["coarse"] + misfit}
