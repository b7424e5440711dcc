"""This stage inpaints by diffusion along edges."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.steering import Steering
from scanmend.stages.parameters import WIDEST, positive, whole
from scanmend.stages.stage import Filler
from scanmend.stages.window import Window

TOLERANCE = 0.1  # a closer solution is smoother, and thick holes then get too little texture


@dataclass(frozen=True, kw_only=True)
class SteeredDiffusion(Filler):
    """Fill a layer by anisotropic diffusion along the surrounding edges.

    Solves div(D∇u) = 0 in the hole, with the known pixels as the boundary condition. The tensor D diffuses (μ₂/μ₁)²
    times as much across the local edge as along it, where μ₁ ≥ μ₂ are the eigenvalues of the structure tensor. Edges
    therefore continue into the hole, and flat areas are interpolated smoothly. Deep in a hole, the direction is that of
    the straight lines whose two ends agree with the edges and colours there, so a horizon runs straight through.

    The equation is discretised with the non-negative stencils of [1]_, and solved by multigrid on the damaged pixels
    alone.

    It needs the layer named by `layer`, and gives it back with the hole filled.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    scale : float
        The distance, in pixels, over which the direction of edges is averaged. Larger values resist noise, and smaller
        ones follow tighter curves.
    rounds : int
        The number of solves. The first estimates D from the known pixels only. Later ones also use the previous fill,
        which carries edges further into the hole.

    References
    ----------
    .. [1] Fehrenbach and Mirebeau, 2014.

    Examples
    --------
    A slanted edge continues across a scratch. Harmonic interpolation would be wrong by up to 0.19:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image = np.float32(0.5 + 0.4 * np.tanh((y - 0.3 * x - 17) / 1.5))
    >>> mask = abs(x - 24) < 4
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.SteeredDiffusion(layer="image")))
    >>> bool(abs(result - image).max() < 0.03)
    True
    """

    scale: float = positive(2.5, WIDEST)
    rounds: int = whole(2)

    def fill(self, values: Floats, window: Window) -> Floats:
        # The sum of structure and texture is diffused, because next to the hole the structure alone is blurred with the
        # hole's rough fill.
        split = self.layer == "structure" and "texture" in window
        result = values + window["texture"] if split else values.copy()
        unknowns = Unknowns.of(window.hole)
        edges = _halfway(values, result) if split else values
        # Where texture follows, even faint edges are kept, because a smoother structure attracts too little of it.
        steering = Steering(edges, window.hole, unknowns, self.scale, reduced=1 if split else window.scale)
        for done in range(self.rounds):
            tolerance = TOLERANCE if done == self.rounds - 1 else 3 * TOLERANCE
            diffuse(result, unknowns, steering.tensors(result if done else None), tolerance=tolerance)
        if not split:
            return result
        own = unknowns.take(result) - unknowns.take(window["texture"])
        np.copyto(result, values)
        unknowns.put(result, own)
        return result


def _halfway(first: Floats, second: Floats) -> Floats:
    total = first + second
    total *= 0.5
    return total
