"""The stages that bring a coarse fill to a finer scale. Every pipeline uses them for holes thicker than a window."""

from dataclasses import dataclass

import numpy as np

from scanmend.stages.decompose.local_wiener import LocalWiener
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.stage import Stage
from scanmend.stages.texture.patchmatch.level import PAD, Level
from scanmend.stages.texture.patchmatch.rounds import Effort, Outcome, settle
from scanmend.stages.texture.patchmatch.stage import PatchMatch
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class GuidedSplit(LocalWiener):
    """The decomposition, with the enlarged fill as the structure of the hole."""

    def run(self, window: Window) -> Layers:
        layers = super().run(window)
        np.copyto(layers["structure"], window["image"], where=window.hole[..., None])
        return layers


@dataclass(frozen=True, kw_only=True)
class Refinement(PatchMatch):
    """PatchMatch on a mosaic whose hole holds an enlarged fill, starting from the enlarged `sources` of that fill."""

    def _settle_pyramid(self, finest: Level, window: Window) -> Outcome:
        finest.mosaic, rng, outcome = True, window.rng(), None
        half = finest.halved(0)
        level = half or finest
        ys, xs = np.moveaxis(window["sources"][:: level.scale, :: level.scale] // level.scale, 2, 0)
        hints = np.pad(np.where(ys >= 0, (ys + PAD) * level.stride + xs + PAD, -1), PAD, constant_values=-1)
        if half:
            outcome = settle(half, None, Effort(matches=2, spacing=3, rounds=1, tries=4), 1, rng, hints)
        return settle(finest, outcome, Effort(matches=2, spacing=3, rounds=1, tries=4), 1, rng, None if half else hints)


@dataclass(frozen=True, kw_only=True)
class Enlargement(Stage):
    """Join a smooth enlarged fill, the `guide`, to the known pixels around it."""

    def run(self, window: Window) -> Layers:
        misfit, unknowns = window["image"] - window["guide"], Unknowns.of(window.hole)
        diffuse(misfit, unknowns, unknowns.isotropic(), anchor=0.05, tolerance=0.03)
        return {"restored": window["guide"] + misfit}
