"""This module computes a region of several lazy pictures together, and reduces each while it streams past."""

import functools
from collections.abc import Sequence

import dask.array as da
import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.engine.streaming import Stream, Transfer, run_transfers
from scanmend.io.preview import block_sums
from scanmend.rect import Rect


def reduced_regions(pictures: Sequence[tuple[da.Array, bool]], region: Rect, factor: int) -> list[Pixels]:
    """Reduce a region of each (y, x, channel) array by a factor.

    Each array comes with whether it may be averaged. Labels and positions may not, and are sampled.
    """
    transfers = [
        Transfer(Stream.of(array), functools.partial(_sums if averaged else _samples, region, factor), region=region)
        for array, averaged in pictures
    ]
    heights, widths = (np.minimum(factor, size - np.arange(0, size, factor)) for size in region.shape)
    results = []
    for (array, averaged), chunks in zip(pictures, run_transfers(transfers), strict=True):
        small = np.zeros((len(heights), len(widths), int(array.shape[2])), np.float64 if averaged else np.int64)
        for rect, values in chunks:
            small[rect.slices] += values
        results.append(small / np.outer(heights, widths)[..., None] if averaged else small)
    return results


def _sums(region: Rect, factor: int, chunk: Rect, raster: Raster) -> tuple[Rect, Pixels]:
    rect = chunk.moved(-region.top, -region.left)
    pixels = raster.read(chunk)
    return rect.reduced(factor), block_sums(pixels != 0 if pixels.dtype == bool else pixels, rect, factor)


def _samples(region: Rect, factor: int, chunk: Rect, raster: Raster) -> tuple[Rect, Pixels]:
    """Take the first pixel of each square of the grid, where it lies in this chunk."""
    rect = chunk.moved(-region.top, -region.left)
    samples = raster.read(chunk)[-rect.top % factor :: factor, -rect.left % factor :: factor]
    return Rect(*(-(-edge // factor) for edge in rect)), samples.astype(np.int64)
