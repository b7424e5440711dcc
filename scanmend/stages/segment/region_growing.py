"""This stage segments by gradient-controlled region growing."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.filters import gradient
from scanmend.stages.numerics.jit import inline, kernel
from scanmend.stages.parameters import positive
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window

STEP = 0.04  # stable against the potential's curvature of 34 at S = 1
TOLERANCE = 2e-3
MAX_FORCING = 12.0  # more forcing than this stops a front no better, and would need shorter steps


@dataclass(frozen=True, kw_only=True)
class RegionGrowing(Stage):
    """Segment a layer by growing regions from seeds in the hole until they meet edges.

    A field S starts as 1 at a seed and −1 elsewhere. With g the layer, it evolves to the steady state of [1]_::

        ∂S/∂t = ΔS − P′(S) − strength·|∇g|,    P′(S) = (S² − 1)(9S + 57/8)

    The segment is where S > 0. Seeds are taken in order of increasing gradient, and no segment enters an earlier one. A
    damaged pixel on an edge, where a seed dies out or cannot spread, joins the nearest segment.

    It needs the layer named by `layer`. It gives ``segments``: integer labels from 1, and 0 at known pixels that no
    segment reaches. A later texture stage then prefers sources in a pixel's own segment.

    Parameters
    ----------
    layer : str
        The layer to segment. An earlier stage should have filled its hole.
    strength : float
        The paper's α. A region stops growing at a gradient of about 2/α, as a fraction of white per pixel, so larger
        values give more and smaller segments.

    References
    ----------
    .. [1] Grossauer, "A Combined PDE and Texture Synthesis Approach to Inpainting", ECCV 2004, §2.4.

    Examples
    --------
    A hole across the border between two regions is divided along that border:

    >>> import numpy as np
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image, mask = np.float32(np.where(x < 24, 0.2, 0.8)), (abs(y - 24) < 4) & (abs(x - 24) < 8)
    >>> pipeline = Pipeline(stages.SteeredDiffusion(layer="image"), stages.RegionGrowing(layer="image"))
    >>> segments = pipeline.apply(image * ~mask, mask).segments.values
    >>> (segments[24, 21:27] == segments[0, 0]).tolist()
    [True, True, True, False, False, False]
    """

    layer: str = "structure"
    strength: float = positive(100.0)

    gives = ("segments",)

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer,)

    def run(self, window: Window) -> Layers:
        dy, dx = gradient(window[self.layer])
        slope = np.sqrt(np.einsum("yxc->yx", dy * dy + dx * dx) / dy.shape[2])
        forcing = np.minimum(self.strength * slope, MAX_FORCING).astype(np.float32)
        damaged = np.flatnonzero(window.hole).astype(np.int32)
        segments = _grow(forcing, damaged[np.argsort(forcing.ravel()[damaged], kind="stable")])
        unlabelled = window.hole & (segments == 0)
        if not segments.any():
            segments[:] = 1
        elif unlabelled.any():
            ys, xs = ndimage.distance_transform_edt(segments == 0, return_distances=False, return_indices=True)
            segments[unlabelled] = segments[ys[unlabelled], xs[unlabelled]]
        return {"segments": segments}


@inline
def _evolve_pixel(level: float, around: float, forcing: float) -> float:
    """Advance one pixel by a few time steps, while its four neighbours, which sum to `around`, stay fixed."""
    for _ in range(6):
        level += STEP * (around - 4 * level - (level * level - 1) * (9 * level + 57 / 8) - forcing)
    return level


@kernel
def _grow(forcing: Floats, seeds: Ints) -> Ints:
    height, width = forcing.shape
    size = forcing.size
    flat_forcing = forcing.ravel()
    segments = np.zeros(size, np.int32)
    levels = np.full(size, -1, np.float32)
    queue = np.empty(size + 1, np.int32)
    queued = np.zeros(size, np.bool_)
    touched = np.empty(size, np.int32)
    visited_by = np.full(size, -1, np.int32)
    label = 1
    for seed in seeds:
        if segments[seed]:
            continue
        levels[seed] = 1
        queue[0] = seed
        queued[seed] = True
        head = 0
        tail = 1
        count = 0
        while head != tail:
            pixel = np.int64(queue[head])
            head = (head + 1) % (size + 1)
            queued[pixel] = False
            if visited_by[pixel] != seed:
                visited_by[pixel] = seed
                touched[count] = pixel
                count += 1
            y, x = pixel // width, pixel % width
            near = (pixel - width * (y > 0), pixel + width * (y < height - 1), pixel - (x > 0), pixel + (x < width - 1))
            before = levels[pixel]
            around = levels[near[0]] + levels[near[1]] + levels[near[2]] + levels[near[3]]
            levels[pixel] = _evolve_pixel(before, around, flat_forcing[pixel])
            # Levels only rise, which guarantees termination. Only the seed's own level may fall.
            if pixel != seed:
                levels[pixel] = max(levels[pixel], before)
            if abs(levels[pixel] - before) > TOLERANCE:
                for other in (near[0], near[1], near[2], near[3], pixel):
                    if not queued[other] and not segments[other] and (levels[other] < 0.5 or other == seed):
                        queued[other] = True
                        queue[tail] = other
                        tail = (tail + 1) % (size + 1)
        grown = 0
        for k in range(count):
            grown += levels[touched[k]] > 0
        for k in range(count):
            if grown > 1 and levels[touched[k]] > 0:
                segments[touched[k]] = label
            levels[touched[k]] = -1
        label += grown > 1
    return segments.reshape(height, width)
