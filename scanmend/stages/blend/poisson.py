"""This stage hides the seams of any fill by Poisson blending."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.blend.shading import shading_correction
from scanmend.stages.numerics.diffusion import Unknowns, diffused
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.numerics.steering import Steering
from scanmend.stages.parameters import between
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class PoissonBlend(Stage):
    """Hide the seams of a filled layer by Poisson blending, with the gradients of its sources if it has any.

    With φ(p) the source of pixel p, and the known pixels as the boundary condition, this solves in the hole [1]_::

        Δu − anchor·(u − fill) = div ∇u(φ(p))

    The fill keeps the detail of its sources, and takes its brightness and colour from the surroundings. Between two
    pixels with different sources, the gradient is the mean of the gradients at both.

    If an earlier stage gave a ``misfit`` layer, as `PatchMatch` does, the fill keeps its own gradients instead. The
    misfit around the hole is diffused inwards along the edges, with the same `anchor`, and added to it.

    A fill with neither ``sources`` nor a ``misfit``, such as another library's, also keeps its own gradients. Across
    the edge of the hole, the gradient is then the mean of those just inside and just outside. The same holds when a
    later stage has filled the layer again after `PatchMatch`, whose misfit and sources then no longer describe it.

    It needs the layer named by `layer`. If that is ``texture``, it also needs ``structure`` and adds it to the result.
    Where a wide hole lies in a smooth area, such as a sky, the result then also takes its shading from the structure.
    It gives ``restored``.

    Parameters
    ----------
    layer : str
        The layer to blend, which an earlier stage has filled.
    anchor : float
        How strongly the result is held to the unblended fill, in 1/pixels². A correction fades within about 1/√anchor
        pixels of a seam. With 0, which is the paper's equation, it spreads through the whole hole.

    References
    ----------
    .. [1] Bugeau, Bertalmío, Caselles and Sapiro, "A Unifying Framework for Image Inpainting", §V-C.

    Examples
    --------
    On a brightness ramp, copied patches are too dark or too bright. Blending corrects them:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image, mask = np.float32(0.2 + 0.01 * y + 0.05 * (-1) ** x), abs(y - 24) < 4
    >>> copy, blend = stages.Criminisi(layer="image"), stages.PoissonBlend(layer="image", anchor=0)
    >>> copied = scanmend.restore(image * ~mask, mask, Pipeline(copy))
    >>> blended = scanmend.restore(image * ~mask, mask, Pipeline(copy, blend))
    >>> bool(abs(copied - image).max() > 0.05), bool(abs(blended - image).max() < 0.001)
    (True, True)
    """

    layer: str = "texture"
    anchor: float = between(0.015, 0)

    gives = ("restored",)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("structure", "texture") if self.layer == "texture" else (self.layer,)

    def run(self, window: Window) -> Layers:
        values = window[self.layer]
        unknowns = Unknowns.of(window.hole)
        restored = values + window["structure"] if self.layer == "texture" else values.copy()
        if "misfit" in window:
            tensors = Steering(restored, window.hole, unknowns, crossing=False).tensors(restored)
            anchor = self.anchor * (tensors[:, 0] + tensors[:, 2])
            change = diffused(window["misfit"], unknowns, tensors, anchor=anchor, tolerance=0.15)
        else:
            if "sources" in window:
                forcing = _source_divergence(values, unknowns, window["sources"], window.source)
            else:
                forcing = _own_divergence(values, window.hole)[unknowns.ys, unknowns.xs]
            blended = diffused(values, unknowns, unknowns.isotropic(), anchor=self.anchor, forcing=forcing)
            change = blended - unknowns.take(values)
        unknowns.put(restored, unknowns.take(restored) + change)
        if self.layer == "texture" and "guide" not in window:
            shading = shading_correction(restored, window["structure"], window.hole)
            if shading is not None:
                unknowns.put(restored, unknowns.take(restored) + unknowns.take(shading))
        return {"restored": restored}


def _own_divergence(values: Floats, hole: Flags) -> Floats:
    """Return, for each pixel p, the sum of u(p) − u(q) over its four neighbours q, without the step at the hole's edge.

    Across that edge, the difference is the mean of those before and after it that do not cross an edge themselves.
    """
    result = np.zeros_like(values)
    for axis in (0, 1):
        steps = np.diff(values.swapaxes(0, axis), axis=0)
        crosses = np.diff(hole.swapaxes(0, axis), axis=0)[..., None]
        room = [(1, 1), (0, 0), (0, 0)]
        usable = np.pad(~crosses, room).astype(np.float32)
        beside = np.pad(steps, room) * usable
        steps = np.where(crosses, (beside[:-2] + beside[2:]) / np.maximum(usable[:-2] + usable[2:], 1), steps)
        result.swapaxes(0, axis)[1:] += steps
        result.swapaxes(0, axis)[:-1] -= steps
    return result


@kernel
def _source_divergence(values: Floats, unknowns: Unknowns, sources: Ints, source: Flags) -> Floats:
    """Return, for each unknown p, the sum of u(p) − u(q) over its four neighbours q, measured at their sources."""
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
