"""This stage inpaints with the Ginzburg–Landau equation."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.numerics.tensors import anisotropy, diffusion_tensors, structure_tensor
from scanmend.stages.parameters import between, positive, whole
from scanmend.stages.stage import Filler
from scanmend.stages.window import Window

TOLERANCE = 1e-5  # sweeps stop when no value changes by more than this
STRAIGHTENING_STEPS = 3
ACROSS = 0.01  # α, the diffusivity across an edge
COHERENCE = 1e-10  # C: diffusion along an edge starts when (μ₁ − μ₂)² exceeds this


@dataclass(frozen=True, kw_only=True)
class GinzburgLandau(Filler):
    """Fill a layer with the complex Ginzburg–Landau equation, then straighten its edges.

    Each channel, scaled to −1…1, is taken as the real part of a complex field g with ``|g| = 1``. Starting from a
    harmonic fill, g evolves in the hole towards the steady state of [1]_::

        ∂g/∂t = Δg + (1 − max|g|²)·g / edge_width²

    The maximum is over the channels. Weickert's coherence-enhancing diffusion then smooths along the edges, inside the
    hole only.

    It needs the layer named by `layer`, and gives it back with the hole filled.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    edge_width : float
        The paper's ε: the width of edges in the fill, in pixels. Large values approach a harmonic fill.
    sweeps : int
        The maximum number of sweeps over the hole. They stop earlier at the steady state.
    straighten : float
        The time of the coherence-enhancing diffusion, in pixels². Longer times give straighter edges, and 0 turns it
        off.

    References
    ----------
    .. [1] Grossauer, "A Combined PDE and Texture Synthesis Approach to Inpainting", ECCV 2004, §2.2 and §2.3.

    Examples
    --------
    A slanted edge continues across a scratch. Harmonic interpolation would be wrong by up to 0.19:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image = np.float32(0.5 + 0.4 * np.tanh((y - 0.3 * x - 17) / 1.5))
    >>> mask = abs(x - 24) < 4
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.GinzburgLandau(layer="image")))
    >>> bool(abs(result - image).max() < 0.06)
    True
    """

    edge_width: float = positive(1.0)
    sweeps: int = whole(400)
    straighten: float = between(24.0, 0)

    def fill(self, values: Floats, window: Window) -> Floats:
        unknowns = Unknowns.of(window.hole)
        inside = (unknowns.ys, unknowns.xs)
        channels = values.shape[2]
        low = values.min(where=window.known[..., None], initial=0)
        span = values.max(where=window.known[..., None], initial=1) - low
        real = np.clip(2 * (values - low) / span - 1, -1, 1)
        field = np.concatenate([real, np.sqrt(1 - real**2)], axis=2)
        # A harmonic fill removes the low-frequency error, on which the sweeps converge slowest.
        diffuse(field, unknowns, unknowns.isotropic())
        _relax(field, unknowns.ys, unknowns.xs, float(self.edge_width), self.sweeps)
        result = values.copy()
        result[inside] = (field[inside][:, :channels] + 1) * span / 2 + low
        for _ in range(STRAIGHTENING_STEPS if self.straighten else 0):
            tensors = structure_tensor(result, sigma=0.7, rho=4.0)[inside]
            along = ACROSS + (1 - ACROSS) * np.exp(-COHERENCE / (anisotropy(tensors) ** 2 + 1e-20))
            flow = diffusion_tensors(tensors, across=ACROSS, along=along)
            diffuse(result, unknowns, flow, anchor=STRAIGHTENING_STEPS / self.straighten)
        return result


@kernel
def _relax(field: Floats, ys: Ints, xs: Ints, edge_width: float, sweeps: int) -> None:
    """Run Gauss–Seidel sweeps in place. The last axis of `field` holds all real parts, then all imaginary parts."""
    height, width, parts = field.shape
    channels = parts // 2
    stiffness = np.float32(1 / edge_width**2)
    step = np.float32(1 / (4 + 2 * stiffness))
    for _ in range(sweeps):
        largest = np.float32(0)
        for i in range(len(ys)):
            y, x = ys[i], xs[i]
            up, down, left, right = max(y - 1, 0), min(y + 1, height - 1), max(x - 1, 0), min(x + 1, width - 1)
            norm = np.float32(0)
            for c in range(channels):
                norm = max(norm, field[y, x, c] ** 2 + field[y, x, channels + c] ** 2)
            reaction = stiffness * (np.float32(1) - norm) - np.float32(4)
            for c in range(parts):
                around = field[up, x, c] + field[down, x, c] + field[y, left, c] + field[y, right, c]
                change = step * (around + reaction * field[y, x, c])
                field[y, x, c] += change
                largest = max(largest, abs(change))
        if largest < TOLERANCE:
            break
