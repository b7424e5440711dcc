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
    """Fill a layer by anisotropic diffusion along the surrounding edges.

    Solves div(D∇u) = 0 in the hole, with the known pixels as the boundary condition. The tensor D has diffusivity 1
    along the local edge and (μ₂/μ₁)² across it, where μ₁ ≥ μ₂ are the eigenvalues of the structure tensor. Edges
    therefore continue into the hole, and flat areas are interpolated smoothly.

    The equation is discretised with the non-negative stencils of [1]_, and solved by multigrid on the damaged pixels
    alone.

    Needs the layer named by `layer`, and gives it back with the hole filled.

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

    scale: float = positive(2.5)
    rounds: int = whole(2)

    def fill(self, values: Floats, window: Window) -> Floats:
        result, unknowns = values.copy(), Unknowns.of(window.hole)
        for done in range(self.rounds):
            tensors = steering_tensors(result, window.hole, unknowns, hole_weight=0.3 if done else 0, scale=self.scale)
            diffuse(result, unknowns, tensors, tolerance=TOLERANCE)
        return result
