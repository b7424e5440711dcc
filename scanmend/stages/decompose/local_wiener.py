"""This stage decomposes an image with a local Wiener filter."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.decompose.split import split
from scanmend.stages.numerics.filters import blur
from scanmend.stages.numerics.jit import kernel, single, unsigned
from scanmend.stages.numerics.simd import splat4, store
from scanmend.stages.parameters import WIDEST, positive
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class LocalWiener(Stage):
    """Split an image into structure and texture with a local Wiener filter.

    Fine variation becomes texture, unless it is strong enough to be an edge. With m the Gaussian local mean and v the
    local variance about it, averaged over the channels [1]_::

        structure = m + (image − m)·v / (v + edge²)

    This takes a single pass, so it is the fastest decomposition. Next to the damage, the filter sees a rough fill made
    from the known pixels.

    It needs the layer ``image``. It gives ``structure`` and ``texture``, which sum to the image at every known pixel.
    In the hole, the structure is a rough fill from its surroundings and the texture is 0.

    Parameters
    ----------
    edge : float
        The local standard deviation, as a fraction of white, at which half of the detail stays in the structure. Larger
        values move stronger detail to the texture, and blur edges more.
    scale : float
        The standard deviation of the Gaussian, in pixels. Larger values move coarser detail to the texture.

    References
    ----------
    .. [1] Lee, 1980.

    Examples
    --------
    A step edge stays in the structure, and fine stripes go to the texture:

    >>> import numpy as np
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:32, :32]
    >>> step, stripes = np.where(y < 16, 0.2, 0.8), 0.02 * (-1) ** x
    >>> image, mask = np.float32(step + stripes), (y == 4) & (x == 4)
    >>> layers = Pipeline(stages.LocalWiener(edge=0.05), stages.Assembly()).apply(image, mask)
    >>> bool(abs(layers.structure - step).mean() < 0.008)
    True
    """

    edge: float = positive(0.15)
    scale: float = positive(1.2, WIDEST)

    needs = ("image",)
    gives = ("structure", "texture")

    def run(self, window: Window) -> Layers:
        return split(window, self._structure(window["image"]))

    def _structure(self, image: Floats) -> Floats:
        structure = blur(image, self.scale)
        _keep_edges(image, structure, blur(_squared_difference(image, structure), self.scale), self.edge**2.0)
        return structure


@kernel
def _squared_difference(image: Floats, mean: Floats) -> Floats:
    height, width, channels = image.shape
    result = np.empty((height, width), np.float32)
    weight = single(1 / channels)
    squares = np.zeros((width + 1) * channels, np.float32)
    sums = np.empty(width * channels, np.float32)
    for y in range(height):
        row = image[y].ravel()
        smooth = mean[y].ravel()
        out = result[y]
        for i in range(len(sums)):
            squares[i] = sums[i] = weight * (row[i] - smooth[i]) ** 2
        for c in range(1, channels):  # summing at every offset is vectorised, and so faster than at every pixel
            following = squares[c:]
            for i in range(len(sums)):
                sums[i] += following[i]
        for x in range(width):
            out[x] = sums[unsigned(x * channels)]
    return result


@kernel
def _keep_edges(image: Floats, mean: Floats, variance: Floats, threshold: float) -> None:
    height, width, channels = image.shape
    gains = np.empty(width, np.float32)
    channel_gains = np.empty(width * channels + 4, np.float32)
    for y in range(height):
        for x in range(width):
            gains[x] = variance[y, x] / (variance[y, x] + single(threshold))
        for c in range((channels - 1) // 4 * 4, -1, -4):  # surplus elements land in the next pixel, and are overwritten
            for x in range(width):
                store(channel_gains, x * channels + c, splat4(gains[x]))
        row = image[y].ravel()
        smooth = mean[y].ravel()
        for i in range(len(row)):
            smooth[i] += channel_gains[i] * (row[i] - smooth[i])
