"""This stage inpaints by transport along isophotes."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.diffusion import harmonic
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.numerics.jit import inline, kernel, single, unsigned
from scanmend.stages.parameters import between, choice, positive, whole
from scanmend.stages.stage import Filler
from scanmend.stages.texture.pixelwise import EfrosLeung
from scanmend.stages.window import Window

BORDER = 2
GREY_LEVELS = 255  # the equation is quadratic, and the paper's time step is for this range


@dataclass(frozen=True, kw_only=True)
class IsophoteTransport(Filler):
    """Fill a layer by transporting its Laplacian along the isophotes (level lines).

    In each channel I, a step of transport with slope limiters alternates with a step of curvature diffusion [1]_::

        ∂I/∂t = ∇(ΔI)·∇⊥I
        ∂I/∂t = diffusion·κ·|∇I|

    Here ∇⊥I is the gradient turned by 90°, and κ is the curvature of the isophote. Both steps are capped for stability.

    It needs the layer named by `layer`, and gives it back with the hole filled.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    steps : int
        The number of time steps. Wider holes need more; the paper uses 200 to 2,000. With 0, the result is the initial
        fill.
    step : float
        The length of a time step, for pixel values scaled to 0…255 as in the paper.
    diffusion : float
        The weight of the curvature diffusion, from 0 to 2. Larger values give smoother isophotes, and 0 leaves pure
        transport.
    start : {"synthesis", "membrane"}
        The initial fill: texture synthesis of the layer by `EfrosLeung`, as in the paper, or harmonic interpolation.

    References
    ----------
    .. [1] Bertalmío, Vese, Sapiro and Osher, "Simultaneous Structure and Texture Image Inpainting", IEEE Transactions
           on Image Processing 12(8), 2003, §IV.

    Examples
    --------
    Transport sharpens an edge that the initial harmonic fill blurs:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image = np.float32(0.5 + 0.4 * np.tanh((y - 0.3 * x - 17) / 1.5))
    >>> mask = abs(x - 24) < 4
    >>> def error(steps):
    ...     stage = stages.IsophoteTransport(layer="image", start="membrane", steps=steps)
    ...     return np.linalg.norm(scanmend.restore(image * ~mask, mask, Pipeline(stage)) - image)
    >>> bool(error(2000) < 0.75 * error(0))
    True
    """

    steps: int = whole(200, 0)
    step: float = positive(0.1)
    diffusion: float = between(1.0, 0, 2)
    start: str = choice("synthesis", "membrane")

    def fill(self, values: Floats, window: Window) -> Floats:
        if self.start == "synthesis":
            values = EfrosLeung(layer=self.layer, reach=16).run(window)[self.layer]
        else:
            values = harmonic(values, window.hole)
        planes = np.pad(np.moveaxis(values, 2, 0), [(0, 0), (BORDER, BORDER), (BORDER, BORDER)], "edge").copy()
        hole = np.pad(window.hole, BORDER)
        inside = np.flatnonzero(hole)
        near = np.flatnonzero(dilate(hole, 1, 1))
        for plane in planes:
            _evolve(plane, inside, near, self.steps, float(self.step), float(self.diffusion))
        return np.moveaxis(planes, 0, 2)[BORDER:-BORDER, BORDER:-BORDER].copy()


@inline
def _four_neighbours(image: Floats, at: int, stride: int) -> tuple[float, float, float, float]:
    return image[unsigned(at - stride)], image[unsigned(at + stride)], image[unsigned(at - 1)], image[unsigned(at + 1)]


@inline
def curvature_terms(image: Floats, at: int, stride: int) -> tuple[float, float]:
    """Return κ|∇I|³ and |∇I|² at a flat index, by central differences."""
    up, down, left, right = _four_neighbours(image, at, stride)
    dy = (down - up) / 2
    dx = (right - left) / 2
    twice = 2 * image[unsigned(at)]
    diagonal = image[unsigned(at + stride + 1)] + image[unsigned(at - stride - 1)]
    dxy = (diagonal - image[unsigned(at + stride - 1)] - image[unsigned(at - stride + 1)]) / 4
    return (left + right - twice) * dy * dy - 2 * dxy * dx * dy + (up + down - twice) * dx * dx, dx * dx + dy * dy


@kernel
def _evolve(plane: Floats, inside: Ints, near: Ints, steps: int, step: float, diffusion: float) -> None:
    image = plane.ravel()
    stride = plane.shape[1]
    laplacian = np.zeros(image.size, np.float32)
    change = np.empty(len(inside), np.float32)
    for _ in range(steps):
        for k in range(BORDER):  # refresh the padding, since the hole may touch the border
            for x in range(stride):
                plane[k, x], plane[-1 - k, x] = plane[BORDER, x], plane[-1 - BORDER, x]
            for y in range(len(plane)):
                plane[y, k], plane[y, -1 - k] = plane[y, BORDER], plane[y, -1 - BORDER]
        for at in near:
            up, down, left, right = _four_neighbours(image, at, stride)
            laplacian[unsigned(at)] = up + down + left + right - single(4) * image[unsigned(at)]
        for i in range(len(inside)):
            at = inside[i]
            here = image[unsigned(at)]
            (up, down, left, right) = _four_neighbours(image, at, stride)
            lap_up, lap_down, lap_left, lap_right = _four_neighbours(laplacian, at, stride)
            dy, dx = down - up, right - left
            speed = ((lap_down - lap_up) * dx - (lap_right - lap_left) * dy) / np.sqrt(dx * dx + dy * dy + 1e-12)
            sign = 1 if speed > 0 else -1  # the slope limiter uses only upwind neighbours
            slope = max(sign * (up - here), 0) ** 2 + max(sign * (down - here), 0) ** 2
            slope += max(sign * (left - here), 0) ** 2 + max(sign * (right - here), 0) ** 2
            change[i] = sign * min(step * GREY_LEVELS * abs(speed) / 2, 0.1) * np.sqrt(slope)
        for i in range(len(inside)):
            image[unsigned(inside[i])] += change[i]
        for i in range(len(inside)):
            numerator, slope = curvature_terms(image, inside[i], stride)
            change[i] = min(step * diffusion, 0.25) * numerator / (slope + 1e-8)
        for i in range(len(inside)):
            image[unsigned(inside[i])] += change[i]
