"""This module makes the reduced levels of a scan that viewers use."""

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.rect import Rect

SMALLEST = 512  # levels are added until the longer side is at most this


def halved_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    shapes = [shape]
    while max(shapes[-1][:2]) > SMALLEST:
        shapes.append((*Rect.of(shapes[-1]).reduced(2).shape, shape[2]))
    return shapes[1:]


class Halved(Raster):
    """This raster is another one at half size, with each pixel the mean of four."""

    def __init__(self, inner: Raster) -> None:
        self.inner = inner
        self.dtype = inner.dtype
        self.chunk_shape = inner.chunk_shape
        self.shape = (*Rect.of(inner.shape).reduced(2).shape, inner.shape[2])
        self.token = f"halved-{inner.token}"

    def read(self, rect: Rect) -> Pixels:
        return halved(self.inner.read(rect.scaled(2) & Rect.of(self.inner.shape)))


def halved(pixels: Pixels) -> Pixels:
    """Return the mean of each 2×2 pixels. An odd last row or column counts twice."""
    if pixels.shape[0] % 2 or pixels.shape[1] % 2:
        pixels = np.pad(pixels, [(0, pixels.shape[0] % 2), (0, pixels.shape[1] % 2), (0, 0)], "edge")
    rows = np.add(pixels[::2], pixels[1::2], dtype=np.float32 if pixels.itemsize <= 2 else np.float64)
    means = np.empty((len(rows), rows.shape[1] // 2, rows.shape[2]), rows.dtype)
    for channel in range(rows.shape[2]):  # NumPy is slow on a short last axis
        np.add(rows[:, ::2, channel], rows[:, 1::2, channel], out=means[..., channel])
    means /= 4
    return np.asarray(means if pixels.dtype.kind == "f" else np.rint(means, out=means), pixels.dtype)
