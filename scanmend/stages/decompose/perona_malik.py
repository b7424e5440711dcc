"""This stage decomposes an image by Perona–Malik diffusion."""

import math
from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.decompose.split import split
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.parameters import positive
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window

MAX_STEP = 0.2  # explicit steps are stable up to 0.25


@dataclass(frozen=True, kw_only=True)
class PeronaMalik(Stage):
    """Split an image into structure and texture by Perona–Malik diffusion.

    The structure is the image after edge-preserving diffusion [1]_, with one diffusivity d for all channels::

        ∂u/∂t = div(d(|∇u|)·∇u),    d(s) = 1 / (1 + s²/edge²)

    The texture is the remainder, including noise. No flux crosses the border of the damage.

    It needs the layer ``image``. It gives ``structure`` and ``texture``, which sum to the image at every known pixel.
    In the hole, the structure is a rough fill from its surroundings and the texture is 0.

    Parameters
    ----------
    edge : float
        The paper's λ: the difference between neighbouring pixels, as a fraction of white, at which diffusion is halved.
        Edges well above it are preserved. Larger values move stronger detail to the texture.
    time : float
        The diffusion time, in pixels². Flat areas are smoothed as by a Gaussian with a standard deviation of √(2·time)
        pixels. The cost is proportional to it.

    References
    ----------
    .. [1] Grossauer, "A Combined PDE and Texture Synthesis Approach to Inpainting", ECCV 2004, §2.1.

    Examples
    --------
    A step edge stays in the structure, and fine stripes go to the texture:

    >>> import numpy as np
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:32, :32]
    >>> step, stripes = np.where(y < 16, 0.2, 0.8), 0.02 * (-1) ** x
    >>> image, mask = np.float32(step + stripes), (y == 4) & (x == 4)
    >>> layers = Pipeline(stages.PeronaMalik(), stages.Assembly()).apply(image, mask)
    >>> bool(abs(layers.structure - step).mean() < 0.002)
    True
    """

    edge: float = positive(0.04)
    time: float = positive(4.0, 100_000)

    needs = ("image",)
    gives = ("structure", "texture")

    def run(self, window: Window) -> Layers:
        steps = math.ceil(self.time / MAX_STEP)
        planes = np.moveaxis(window["image"], 2, 0).copy()
        _evolve(planes, window.known, float(self.edge), self.time / steps, steps)
        return split(window, np.moveaxis(planes, 0, 2).copy())


@kernel
def _evolve(planes: Floats, known: Flags, edge: float, step: float, steps: int) -> None:
    channels, height, width = planes.shape
    scale = np.float32(1 / (channels * edge * edge))
    rate = np.float32(step)
    east, south = np.empty(width, np.float32), np.empty(width, np.float32)
    flux_x, flux_y = np.zeros(width + 1, np.float32), np.zeros((channels, width), np.float32)
    for _ in range(steps):
        for y in range(height):
            below = min(y + 1, height - 1)  # the last row is its own neighbour, so nothing flows out
            for x in range(width):
                east[x], south[x] = 0, 0
            for c in range(channels):
                row = planes[c, y]
                after = planes[c, y, 1:]
                under = planes[c, below]
                for x in range(width - 1):
                    east[x] += (after[x] - row[x]) ** 2
                for x in range(width):
                    south[x] += (under[x] - row[x]) ** 2
            here = known[y]
            beside = known[y, 1:]
            beneath = known[below]
            for x in range(width - 1):
                east[x] = np.float32(here[x] & beside[x]) * rate / (np.float32(1) + scale * east[x])
            for x in range(width):
                south[x] = np.float32(here[x] & beneath[x]) * rate / (np.float32(1) + scale * south[x])
            for c in range(channels):
                row = planes[c, y]
                after = planes[c, y, 1:]
                under = planes[c, below]
                from_right = flux_x[1:]
                to_above = flux_y[c]
                for x in range(width - 1):
                    from_right[x] = east[x] * (after[x] - row[x])
                for x in range(width):
                    from_below = south[x] * (under[x] - row[x])
                    row[x] += from_right[x] - flux_x[x] + from_below - to_above[x]
                    to_above[x] = from_below
