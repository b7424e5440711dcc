"""This stage inpaints by curvature-driven diffusion."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.filters import blur, gradient
from scanmend.stages.parameters import between, whole
from scanmend.stages.stage import Filler
from scanmend.stages.window import Window

MIN_GRADIENT = 0.004  # one grey level; keeps 1/|∇u| finite
MIN_CURVATURE = 0.02  # added everywhere, so that a straight level line still conducts a little
TIME_STEP = 5.0


@dataclass(frozen=True, kw_only=True)
class CurvatureDiffusion(Filler):
    """Fill a layer by curvature-driven diffusion (CDD).

    With κ the curvature of the level line and p the `power`, the hole evolves by [1]_::

        ∂u/∂t = div(|κ|ᵖ·∇u / |∇u|)

    Curved level lines diffuse and straight ones stay, so a bar joins up across a gap. The evolution starts from a
    harmonic fill. Each step fixes the conductivity ``|κ|ᵖ/|∇u|``, which all channels share, and solves implicitly.

    It needs the layer named by `layer`, and gives it back with the hole filled.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    power : float
        The exponent p, from 0 to 4. Larger values confine the diffusion to sharper bends, and 0 gives total variation
        inpainting.
    steps : int
        The number of implicit time steps, each of which is one linear solve. More come closer to the steady state.

    References
    ----------
    .. [1] Chan and Shen, 2001.

    Examples
    --------
    A slanted edge continues across a scratch. Harmonic interpolation would be wrong by up to 0.19:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image = np.float32(0.5 + 0.4 * np.tanh((y - 0.3 * x - 17) / 1.5))
    >>> mask = abs(x - 24) < 4
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.CurvatureDiffusion(layer="image")))
    >>> bool(abs(result - image).max() < 0.1)
    True
    """

    power: float = between(1.0, 0, 4)
    steps: int = whole(30)

    def fill(self, values: Floats, window: Window) -> Floats:
        result = values.copy()
        unknowns = Unknowns.of(window.hole)
        inside = (unknowns.ys, unknowns.xs)
        identity = unknowns.isotropic()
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
