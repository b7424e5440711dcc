"""This module has the stage that ends every pipeline which has a reference to follow."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.filters import masked_blur
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window

FINEST = 4  # pixels; anything smaller is the fill's own, however fine the guide is
ROUNDS = 3
FINE_ROUNDS = 6  # for a guide that is finer than that, and so has more to give
SEAM_ANCHOR = 0.015


@dataclass(frozen=True, kw_only=True)
class FollowReferences(Stage):
    """Make a finished fill follow its references, whichever stages made it.

    A pixel with a proposed source takes that source's value. With `correct_to_guide`, the low frequencies
    of the other pixels are corrected to the guide, by a difference that falls to zero at the known pixels.
    """

    layer: str = "restored"
    correct_to_guide: bool = True

    def run(self, window: Window) -> Layers:
        restored = window[self.layer].copy()
        rest = window.hole
        if "proposed_sources" in window:
            pasted = window.hole & (window["proposed_sources"][..., 0] >= 0)
            rest = window.hole & ~pasted
            change = np.where(pasted[..., None], window["guide"] - restored, 0)
            restored += _diffused(change, rest, SEAM_ANCHOR)
        if "guide" in window and self.correct_to_guide and (guided := rest & (window["guide_scale"] > 0)).any():
            sides = np.maximum(window["guide_scale"], FINEST)
            anchor = np.where(guided, (3 / sides) ** 2, 0)[rest]
            sigma = 0.3 * float(sides[guided].min())
            rounds = FINE_ROUNDS if window["guide_scale"][guided].min() < FINEST else ROUNDS
            for _ in range(rounds):  # each passes more of the guide's own band, and hardly any of the texture's
                misfit = masked_blur(window["guide"] - restored, guided, sigma)
                restored += _diffused(np.where(guided[..., None], misfit, 0), rest, anchor)
        return {"restored": restored}


def _diffused(values: Floats, hole: Flags, anchor: Floats | float) -> Floats:
    if hole.any():
        unknowns = Unknowns.of(hole)
        diffuse(values, unknowns, unknowns.isotropic(), anchor=anchor, tolerance=0.01)
    return values
