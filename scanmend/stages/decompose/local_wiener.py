"""Decomposition by a local Wiener filter."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.decompose.split import split
from scanmend.stages.numerics.filters import blur
from scanmend.stages.numerics.jit import kernel, single
from scanmend.stages.stage import Stage, positive
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class LocalWiener(Stage):
    """Split an image in one pass: fine variation is texture, unless it is strong enough to be an edge.

    With m the local mean and v the local variance about it, structure = m + (image − m)·v / (v + edge²)
    (Lee, 1980). Next to the damage, the rough guess from the known pixels stands in for what is lost.
    """

    edge: float = positive(0.15)  # local contrast that is half kept in the structure, as a share of white
    scale: float = positive(1.2)  # of the local mean, in pixels

    needs = ("image",)
    gives = ("structure", "texture")

    def run(self, window: Window) -> Layers:
        image = window["image"]
        structure = blur(image, self.scale)
        _keep_edges(image, structure, blur(_squared_difference(image, structure), self.scale), self.edge**2.0)
        return split(window, structure)


@kernel
def _squared_difference(image: Floats, mean: Floats) -> Floats:
    height, width, channels = image.shape
    result = np.zeros((height, width), np.float32)
    squares, weight = np.empty(width * channels, np.float32), single(1 / channels)
    for y in range(height):
        row, smooth, out = image[y].ravel(), mean[y].ravel(), result[y]
        for i in range(len(squares)):
            squares[i] = weight * (row[i] - smooth[i]) ** 2
        for c in range(channels):
            channel = squares[c::channels]
            for x in range(width):
                out[x] += channel[x]
    return result


@kernel
def _keep_edges(image: Floats, mean: Floats, variance: Floats, threshold: float) -> None:
    height, width, channels = image.shape
    gains, channel_gains = np.empty(width, np.float32), np.empty(width * channels, np.float32)
    for y in range(height):
        for x in range(width):
            gains[x] = variance[y, x] / (variance[y, x] + single(threshold))
        for c in range(channels):
            channel = channel_gains[c::channels]
            for x in range(width):
                channel[x] = gains[x]
        row, smooth = image[y].ravel(), mean[y].ravel()
        for i in range(len(channel_gains)):
            smooth[i] += channel_gains[i] * (row[i] - smooth[i])
