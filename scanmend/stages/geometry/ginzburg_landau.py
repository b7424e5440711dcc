"""Ginzburg–Landau inpainting."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.numerics.tensors import anisotropy, diffusion_tensors, structure_tensor
from scanmend.stages.stage import Filler, between, positive, whole
from scanmend.stages.window import Window

TOLERANCE = 1e-5  # sweeps stop when no value changes by more than this
STRAIGHTENING_STEPS = 3
ACROSS = 0.01  # α, the diffusivity across an edge
COHERENCE = 1e-10  # C: diffusion along an edge starts when (μ₁ − μ₂)² exceeds this


@dataclass(frozen=True, kw_only=True)
class GinzburgLandau(Filler):
    """Fill a layer with the complex Ginzburg–Landau equation, then straighten its edges (Grossauer §2.2–2.3).

    Each channel, scaled to −1…1, is the real part of a field g with |g| = 1. In the hole
    dg/dt = Δg + (1 − max|g|²)·g / edge_width² runs to its steady state, the maximum taken over channels.
    Coherence-enhancing diffusion (Weickert) then smooths along the edges, inside the hole only.
    """

    edge_width: float = positive(1.0)  # ε, in pixels
    sweeps: int = whole(400)  # the most that are spent on reaching the steady state
    straighten: float = between(24.0, 0)  # diffusion time of the post-filter; 0 leaves it out

    def fill(self, values: Floats, window: Window) -> Floats:
        unknowns = Unknowns.of(window.hole)
        inside, channels = (unknowns.ys, unknowns.xs), values.shape[2]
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
    """Gauss–Seidel sweeps, in place. `field` holds all real parts, then all imaginary parts."""
    height, width, parts = field.shape
    channels, stiffness = parts // 2, np.float32(1 / edge_width**2)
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
