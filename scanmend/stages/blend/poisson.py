"""Poisson blending on source gradients."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.numerics.steering import steering_tensors
from scanmend.stages.stage import Stage, between
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class PoissonBlend(Stage):
    """Hide the seams of a synthesised layer by giving it the gradients of its sources (Bugeau §V-C).

    Solves Δu − anchor·(u − fill) = div ∇u(φ(p)) in the hole, φ being `sources`. Between two pixels with
    different sources the gradient is the mean of both. If the layer is `texture`, the structure is added to it.

    After a stage that votes among many sources, the voted gradients are those of its fill. It gives the `misfit`
    of its vote around the hole instead, and the same equation spreads that inwards, here along the edges.
    """

    layer: str = "texture"
    anchor: float = between(0.015, 0)  # how firmly the fill's own values hold; 0 is the paper's equation

    gives = ("restored",)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("structure", "texture", "sources") if self.layer == "texture" else (self.layer, "sources")

    def run(self, window: Window) -> Layers:
        values, unknowns = window[self.layer], Unknowns.of(window.hole)
        inside = unknowns.ys, unknowns.xs
        restored = values + window["structure"] if self.layer == "texture" else values.copy()
        if "misfit" in window:
            correction, tensors = (
                window["misfit"].copy(),
                steering_tensors(restored, window.hole, unknowns, hole_weight=0.3),
            )
            diffuse(correction, unknowns, tensors, anchor=self.anchor, tolerance=0.03)
            restored[inside] += correction[inside]
        else:
            blended, forcing = values.copy(), _source_divergence(values, unknowns, window["sources"], window.source)
            diffuse(blended, unknowns, unknowns.isotropic(), anchor=self.anchor, forcing=forcing)
            restored[inside] += blended[inside] - values[inside]
        return {"restored": restored}


@kernel
def _source_divergence(values: Floats, unknowns: Unknowns, sources: Ints, source: Flags) -> Floats:
    """At each unknown, the sum over its four neighbours of u(p) − u(neighbour), taken at their sources."""
    height, width, channels = values.shape
    result = np.zeros((len(unknowns.ys), channels), np.float32)
    guidance = np.empty(channels, np.float32)
    for i in range(len(result)):
        y, x = np.int64(unknowns.ys[i]), np.int64(unknowns.xs[i])
        for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            if not (0 <= y + dy < height and 0 <= x + dx < width):
                continue
            count = 0
            for c in range(channels):
                guidance[c] = 0
            for end in range(2):
                from_y, from_x = sources[y + end * dy, x + end * dx, 0], sources[y + end * dy, x + end * dx, 1]
                v, u = from_y - end * dy, from_x - end * dx
                inside = 0 <= v < height and 0 <= u < width and 0 <= v + dy < height and 0 <= u + dx < width
                if from_y >= 0 and inside and source[v, u] and source[v + dy, u + dx]:
                    count += 1
                    for c in range(channels):
                        guidance[c] += values[v, u, c] - values[v + dy, u + dx, c]
            for c in range(channels):
                result[i, c] += guidance[c] / count if count else values[y, x, c] - values[y + dy, x + dx, c]
    return result
