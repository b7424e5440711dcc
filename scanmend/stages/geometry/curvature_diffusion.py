"""Curvature-driven diffusion."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.filters import blur, gradient
from scanmend.stages.stage import Filler, between, whole
from scanmend.stages.window import Window

MIN_GRADIENT = 0.004  # one grey level; keeps 1/|∇u| finite
MIN_CURVATURE = 0.02  # added everywhere, so that a straight level line still conducts a little
TIME_STEP = 5.0


@dataclass(frozen=True, kw_only=True)
class CurvatureDiffusion(Filler):
    """CDD (Chan and Shen, 2001): du/dt = div(|κ|ᵖ·∇u/|∇u|), with κ the curvature of the level line.

    Bent level lines diffuse and straight ones stay, so bars join across a gap. From a membrane, each step freezes
    the conductivity |κ|ᵖ/|∇u|, shared by all channels, and solves implicitly. With p = 0 it is total variation.
    """

    power: float = between(1.0, 0, 4)  # p
    steps: int = whole(30)

    def fill(self, values: Floats, window: Window) -> Floats:
        result, unknowns = values.copy(), Unknowns.of(window.hole)
        inside, identity = (unknowns.ys, unknowns.xs), unknowns.isotropic()
        diffuse(result, unknowns, identity)
        for _ in range(self.steps):
            dy, dx = gradient(result)
            slope = np.sqrt(np.einsum("yxc->yx", dy * dy + dx * dx)[inside] / dy.shape[2] + MIN_GRADIENT**2)
            dy, dx = gradient(blur(np.einsum("yxc->yx", result) / result.shape[2], 0.7))
            length = np.sqrt(dy * dy + dx * dx + MIN_GRADIENT**2)
            curvature = (gradient(dy / length)[0] + gradient(dx / length)[1])[inside]
            conductivity = (abs(curvature) + MIN_CURVATURE) ** self.power / slope
            diffuse(
                result,
                unknowns,
                identity * conductivity[:, None].astype(np.float32),
                anchor=1 / TIME_STEP,
                tolerance=0.01,
            )
        return result
