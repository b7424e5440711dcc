"""These functions work on symmetric 2×2 tensors, which are stored as (yy, xy, xx) along the last axis."""

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.filters import blur, gradient


def structure_tensor(values: Floats, sigma: float, rho: float) -> Floats:
    """Return the outer product of the gradient at scale `sigma`, averaged over the channels and over scale `rho`."""
    dy, dx = gradient(blur(values, sigma))
    products = [np.einsum("yxc,yxc->yx", a, b) for a, b in ((dy, dy), (dy, dx), (dx, dx))]
    return blur(np.stack(products, axis=-1) / np.float32(values.shape[2]), rho)


def anisotropy(tensors: Floats) -> Floats:
    """Return the difference μ₁ − μ₂ of each tensor's eigenvalues."""
    return np.hypot(tensors[..., 0] - tensors[..., 2], 2 * tensors[..., 1])


def diffusion_tensors(tensors: Floats, *, across: Floats | float, along: Floats | float) -> Floats:
    """Return tensors with these diffusivities across and along the edges that the structure `tensors` describe."""
    gap = np.maximum(anisotropy(tensors), np.float32(1e-20))
    cosine, sine = (tensors[..., 0] - tensors[..., 2]) / gap, 2 * tensors[..., 1] / gap  # of the doubled angle
    mean = (across + along) / 2
    half_difference = (across - along) / 2
    return np.stack(
        [mean + half_difference * cosine, half_difference * sine, mean - half_difference * cosine], axis=-1
    ).astype(np.float32)
