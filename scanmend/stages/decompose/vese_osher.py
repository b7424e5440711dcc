"""This stage decomposes an image by the model of Vese and Osher."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.decompose.split import split
from scanmend.stages.numerics.jit import kernel, single
from scanmend.stages.parameters import positive, whole
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window

GREY_LEVELS = 255  # the paper's constants are for this range
SMOOTHING = 1.0  # in grey levels; keeps 1/|∇u| and 1/|g| finite


@dataclass(frozen=True, kw_only=True)
class VeseOsher(Stage):
    """Split an image into a cartoon of bounded variation and an oscillating texture.

    For each channel f, fixed-point sweeps on eq. 5 to 7 of [1]_ minimise, over the cartoon u and a vector field g::

        ∫|∇u| + λ∫(f − u − div g)² + μ∫|g|

    The structure is u. The texture is f − u, so it holds the model's residual as well as div g. In the damage λ is 0,
    so the values there are not fitted.

    It needs the layer ``image``. It gives ``structure`` and ``texture``, which sum to the image at every known pixel.
    In the hole, the structure is a rough fill from its surroundings and the texture is 0.

    Parameters
    ----------
    fidelity : float
        λ, for pixel values scaled to 0…255 as in the paper. Larger values keep the structure closer to the image.
    oscillation : float
        μ, the cost of the oscillating part. Larger values leave more detail in the structure.
    steps : int
        The number of sweeps. More come closer to the minimum, at a proportional cost.

    References
    ----------
    .. [1] Bertalmío, Vese, Sapiro and Osher, "Simultaneous Structure and Texture Image Inpainting", IEEE Transactions
           on Image Processing 12(8), 2003, §II.

    Examples
    --------
    A step edge stays in the structure, and fine stripes go to the texture:

    >>> import numpy as np
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:32, :32]
    >>> step, stripes = np.where(y < 16, 0.2, 0.8), 0.02 * (-1) ** x
    >>> image, mask = np.float32(step + stripes), (y == 4) & (x == 4)
    >>> layers = Pipeline(stages.VeseOsher(), stages.Assembly()).apply(image, mask)
    >>> bool(abs(layers.structure - step).mean() < 0.005)
    True
    """

    fidelity: float = positive(0.1)
    oscillation: float = positive(0.1)
    steps: int = whole(100)

    needs = ("image",)
    gives = ("structure", "texture")

    def run(self, window: Window) -> Layers:
        weights = np.pad(window.known * np.float32(2 * self.fidelity), 1)
        cartoons = [
            minimise(np.pad(plane * GREY_LEVELS, 1, "edge"), weights, float(self.oscillation), self.steps)[0]
            for plane in np.moveaxis(window["image"], 2, 0)
        ]
        return split(window, np.stack(cartoons, axis=-1)[1:-1, 1:-1] / GREY_LEVELS)


@kernel
def minimise(f: Floats, weights: Floats, mu: float, steps: int) -> tuple[Floats, Floats, Floats]:
    """Return the cartoon u and the field (gy, gx) for a padded plane f. `weights` is 2λ, and 0 on the padding.

    Gradients are forward differences and the divergence is their adjoint, so each sweep lowers the energy.
    """
    height, width = f.shape
    u = f.copy()
    gy = np.zeros_like(f)
    gx = np.zeros_like(f)
    diffusivity = np.zeros_like(f)
    residual = np.zeros_like(f)
    new = f.copy()
    floor = single(SMOOTHING**2)
    damping = single(0.8)
    for _ in range(steps):
        for y in range(1, height - 1):  # 1/|∇u|
            here = u[y, 1:]
            right = u[y, 2:]
            below = u[y + 1, 1:]
            out = diffusivity[y, 1:]
            for x in range(width - 2):
                out[x] = single(1) / np.sqrt((right[x] - here[x]) ** 2 + (below[x] - here[x]) ** 2 + floor)
        for y in range(1, height - 1):  # a damped Jacobi step of eq. 5
            row = u[y]
            above = u[y - 1, 1:]
            below = u[y + 1, 1:]
            out = new[y, 1:]
            data = f[y, 1:]
            weight = weights[y, 1:]
            own = diffusivity[y]
            upper = diffusivity[y - 1, 1:]
            across = gx[y]
            down = gy[y, 1:]
            from_above = gy[y - 1, 1:]
            rest = residual[y, 1:]
            for x in range(width - 2):
                wanted = data[x] - (across[x + 1] - across[x] + down[x] - from_above[x])
                around = own[x + 1] * (row[x + 2] + below[x]) + own[x] * row[x] + upper[x] * above[x]
                best = (weight[x] * wanted + around) / (weight[x] + single(2) * own[x + 1] + own[x] + upper[x])
                out[x] = row[x + 1] + damping * (best - row[x + 1])
                rest[x] = weight[x] * (wanted - out[x])
        u, new = new, u
        for y in range(height):
            u[y, 0], u[y, width - 1] = u[y, 1], u[y, width - 2]
        for x in range(width):
            u[0, x], u[height - 1, x] = u[1, x], u[height - 2, x]
        for y in range(1, height - 1):  # a step of eq. 6 and 7
            across = gx[y, 1:]
            down = gy[y, 1:]
            rest = residual[y, 1:]
            rest_below = residual[y + 1, 1:]
            weight = weights[y, 1:]
            weight_below = weights[y + 1, 1:]
            for x in range(width - 2):
                shrink = single(mu) / np.sqrt(across[x] ** 2 + down[x] ** 2 + floor)
                step = single(1) / (shrink + single(8) * weight[x])  # 8 bounds the divergence's squared norm
                across[x] += single(weight[x] * weight[x + 1] > 0) * step * (rest[x] - rest[x + 1] - shrink * across[x])
                down[x] += single(weight[x] * weight_below[x] > 0) * step * (rest[x] - rest_below[x] - shrink * down[x])
    return u, gy, gx
