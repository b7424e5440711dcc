"""The scan and its masks as a window's task sees them, at any scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Pixels, marked
from scanmend.engine.rasters import CHUNK, Raster
from scanmend.graphs.plan.inputs import Settings
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means


class Region(NamedTuple):
    """A rectangle of the scan. The arrays but `mask` are the caller's to change."""

    colours: Pixels
    mask: Pixels  # as it was given
    unknown: Flags  # damaged, excluded, transparent or not a number
    source: Flags


class View(NamedTuple):
    scan: Raster
    mask: Raster
    exclude: Raster | None
    settings: Settings
    limits: Rect  # what may be read, in pixels of the scan

    def read(self, rect: Rect, scale: int) -> Region:
        """A rectangle of the scan reduced `scale` times, where a pixel is the mean of the known ones in it."""
        if scale == 1:
            return self._read(rect)
        return reduced(self._read, rect, scale, self.limits, len(self.settings.colours))

    def _read(self, rect: Rect) -> Region:
        pixels, mask, (_, wanted, alpha, *_) = self.scan.read(rect), self.mask.read(rect), self.settings
        colours = pixels.copy() if len(wanted) == pixels.shape[2] else np.ascontiguousarray(pixels[..., list(wanted)])
        unknown = marked(mask)
        if alpha is not None:
            unknown |= pixels[..., alpha] == 0
        if colours.dtype.kind == "f" and not (finite := np.isfinite(colours)).all():
            unknown |= ~finite.all(axis=2)
        source = ~unknown if self.exclude is None else ~(unknown | marked(self.exclude.read(rect)))
        unknown = ~source if self.exclude is not None and self.settings.hide_excluded else unknown
        return Region(marked(colours) if colours.dtype == bool else colours, mask, unknown, source)


def reduced(read: Callable[[Rect], Region], rect: Rect, scale: int, limits: Rect, channels: int) -> Region:
    """A rectangle of a reduced picture, which is read a tile at a time."""
    sums, whole = np.zeros((*rect.shape, channels + 2)), rect.scaled(scale) & limits
    for _, tile in whole.tiles(tile_side(scale), tile_side(scale)):
        sums[(tile & whole).reduced(scale).within(rect)] = _cell_means(read(tile & whole), scale)
    known, sources = sums[..., -2], sums[..., -1]
    return Region(sums[..., :-2] / np.maximum(known, 1e-30)[..., None], known == 0, known == 0, sources > 0.75)


def tile_side(scale: int) -> int:
    return -(-CHUNK // scale) * scale


def _cell_means(region: Region, scale: int) -> Pixels:
    """Of the known colours, of being known, and of being a source."""
    region.colours.reshape(region.unknown.size, -1)[np.flatnonzero(region.unknown)] = 0
    planes = region.colours, ~region.unknown[..., None], region.source[..., None]
    return np.concatenate([block_means(plane.astype(np.float32), scale) for plane in planes], axis=2)
