"""Inpainting by diffusion along edges."""

from dataclasses import dataclass

from scanmend.arrays import Floats
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.steering import steering_tensors
from scanmend.stages.stage import Filler, positive, whole
from scanmend.stages.window import Window

TOLERANCE = 0.03


@dataclass(frozen=True, kw_only=True)
class SteeredDiffusion(Filler):
    """Fill a layer with the steady state of div(D∇u) = 0, where D runs along the edges.

    D comes from the structure tensor of the known pixels, and in later rounds from the fill too.
    Each round is one multigrid solve on the damaged pixels alone.
    """

    scale: float = positive(2.5)  # pixels over which an edge's direction is averaged
    rounds: int = whole(2)

    def fill(self, values: Floats, window: Window) -> Floats:
        result, unknowns = values.copy(), Unknowns.of(window.hole)
        for done in range(self.rounds):
            tensors = steering_tensors(result, window.hole, unknowns, hole_weight=0.3 if done else 0, scale=self.scale)
            diffuse(result, unknowns, tensors, tolerance=TOLERANCE)
        return result
