"""This stage inpaints by coherence transport."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import gaussian_taps
from scanmend.stages.numerics.jit import inline, kernel
from scanmend.stages.parameters import WIDEST, between, positive, whole
from scanmend.stages.stage import Filler
from scanmend.stages.window import Window

GREY_LEVEL = 1 / 255  # δ


@dataclass(frozen=True, kw_only=True)
class CoherenceTransport(Filler):
    """Fill a layer in one pass from the border inwards, by averaging along the local edge.

    Pixels are filled in order of their distance from the border [1]_. Each becomes a weighted mean of the known or
    already filled pixels within a radius ε. The weight at offset l is [2]_::

        w = exp(−μ²·(c⊥·l)² / 2ε²) / |l|,    μ = 1 + κ·exp(−δ⁴ / (λ₂ − λ₁)²)

    Here c⊥ is the normal to the local edge, λ₁ and λ₂ are the eigenvalues of the structure tensor, and δ is 1/255 of
    white.

    It needs the layer named by `layer`, and gives it back with the hole filled.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    radius : int
        ε, the radius of the averaged neighbourhood, from 2 to 32 pixels. Larger values are smoother and slower.
    sharpness : float
        κ, which sets how narrowly the mean follows the edge. With 0, all directions count about equally and edges blur.
    sigma : float
        The standard deviation, in pixels, of the Gaussian that smooths the gradient. Larger values ignore more noise.
    rho : float
        The standard deviation, in pixels, of the Gaussian that averages the structure tensor. Larger values take the
        edge's direction from a wider area.

    References
    ----------
    .. [1] Bornemann and März, 2007.
    .. [2] Bugeau, Bertalmío, Caselles and Sapiro, "A Unifying Framework for Image Inpainting", eq. 28.

    Examples
    --------
    A slanted edge continues across a scratch. Harmonic interpolation would be wrong by up to 0.19:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image = np.float32(0.5 + 0.4 * np.tanh((y - 0.3 * x - 17) / 1.5))
    >>> mask = abs(x - 24) < 4
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.CoherenceTransport(layer="image")))
    >>> bool(abs(result - image).max() < 0.06)
    True
    """

    radius: int = whole(5, 2, 32)
    sharpness: float = between(25.0, 0)
    sigma: float = positive(1.4, WIDEST)
    rho: float = positive(4.0, WIDEST)

    def fill(self, values: Floats, window: Window) -> Floats:
        result = values.copy()
        if window.known.any():
            pixels = np.flatnonzero(window.hole)
            order = pixels[np.argsort(ndimage.distance_transform_edt(window.hole).ravel()[pixels], kind="stable")]
            _march(
                result,
                window.known.copy(),
                order,
                self.radius,
                float(self.sharpness),
                _gaussian(self.sigma),
                _gaussian(self.rho),
            )
        return result


def _gaussian(sigma: float) -> Floats:
    taps = gaussian_taps(sigma, int(np.ceil(2 * sigma)))
    return np.outer(taps, taps).astype(np.float32)


@kernel
def coherent_mean(
    values: Floats, filled: Flags, y: int, x: int, tensor: Floats, radius: int, sharpness: float, out: Floats
) -> None:
    """Put in `out` the mean of the filled pixels around (y, x), weighted by the structure tensor (yy, xy, xx)."""
    height, width, channels = values.shape
    gap = np.hypot(tensor[0] - tensor[2], 2 * tensor[1])
    angle = np.arctan2(2 * tensor[1], tensor[0] - tensor[2]) / 2
    mu = 1 + sharpness * np.exp(-(GREY_LEVEL**4) / (gap * gap + 1e-30))
    normal_y = np.cos(angle) * mu / radius
    normal_x = np.sin(angle) * mu / radius
    weight_sum = 0.0
    sums = np.zeros(channels)
    for v in range(max(y - radius, 0), min(y + radius + 1, height)):
        for u in range(max(x - radius, 0), min(x + radius + 1, width)):
            squared = (v - y) ** 2 + (u - x) ** 2
            if filled[v, u] and 0 < squared <= radius * radius:
                weight = np.exp(-min((normal_y * (v - y) + normal_x * (u - x)) ** 2 / 2, 600)) / np.sqrt(squared)
                weight_sum += weight
                for c in range(channels):
                    sums[c] += weight * values[v, u, c]
    for c in range(channels):
        out[c] = sums[c] / weight_sum if weight_sum else values[y, x, c]


@inline
def _gradient_products(
    values: Floats, filled: Flags, y: int, x: int, gaussian: Floats, out: Floats, sums: Floats
) -> None:
    """Add (dy², dy·dx, dx², 1) at a pixel to `out`, from the smoothed differences between filled pixels."""
    height, width, channels = values.shape
    half = len(gaussian) // 2
    weight_sum = 1e-20
    for c in range(channels):
        sums[0, c], sums[1, c] = 0, 0
    for v in range(max(y - half, 0), min(y + half + 1, height - 1)):
        for u in range(max(x - half, 0), min(x + half + 1, width - 1)):
            if filled[v, u] and filled[v + 1, u] and filled[v, u + 1] and filled[v + 1, u + 1]:
                weight = gaussian[v - y + half, u - x + half]
                weight_sum += 2 * weight
                for c in range(channels):
                    diagonal = values[v + 1, u + 1, c] - values[v, u, c]
                    antidiagonal = values[v + 1, u, c] - values[v, u + 1, c]
                    sums[0, c] += weight * (diagonal + antidiagonal)
                    sums[1, c] += weight * (diagonal - antidiagonal)
    for c in range(channels):
        dy, dx = sums[0, c] / weight_sum, sums[1, c] / weight_sum
        out[0] += dy * dy / channels
        out[1] += dy * dx / channels
        out[2] += dx * dx / channels
    out[3] = 1


@kernel
def _march(
    values: Floats, filled: Flags, order: Ints, radius: int, sharpness: float, inner: Floats, outer: Floats
) -> None:
    (height, width, channels) = values.shape
    half = len(outer) // 2
    products = np.zeros((height, width, 4), np.float32)  # measured when first needed
    tensor = np.empty(4, np.float32)
    sums = np.empty((2, channels), np.float32)
    for pixel in order:
        y, x = pixel // width, pixel % width
        for k in range(4):
            tensor[k] = 0
        for v in range(max(y - half, 0), min(y + half + 1, height)):
            for u in range(max(x - half, 0), min(x + half + 1, width)):
                if filled[v, u] and not products[v, u, 3]:
                    _gradient_products(values, filled, v, u, inner, products[v, u], sums)
                for k in range(4):
                    tensor[k] += outer[v - y + half, u - x + half] * products[v, u, k]
        for k in range(3):
            tensor[k] /= max(tensor[3], 1e-30)
        coherent_mean(values, filled, y, x, tensor, radius, sharpness, values[y, x])
        filled[y, x] = True
