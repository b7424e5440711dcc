"""This module reads a scan for the editor's Trace tool. It reads only around the line, and keeps what it has read."""

import functools
from typing import Any

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.engine import parts
from scanmend.engine.cache import Cache
from scanmend.engine.rasters import CHUNK, InMemory, raster_behind
from scanmend.graphs.detection.reader import ScanReader
from scanmend.rect import Rect
from scanmend.stages.detect import download
from scanmend.stages.detect.tones import ToneCurve
from scanmend.stages.detect.tracing.belief import Belief, area_around
from scanmend.stages.detect.tracing.ribbons import Picture
from scanmend.stages.detect.tracing.trace import trace
from scanmend.stages.numerics.filters import block_means

TILE = 256


class Tracer:
    """A tracer marks the cracks, scratches and hairs of one scan. Several threads may use it at once."""

    def __init__(self, scan: Any) -> None:
        self.reader = ScanReader(scan, None)
        array = self.reader.scan.array
        self.raster = raster_behind(array) or InMemory(np.asarray(array), hashed=False)
        self.whole = Rect.of(array.shape)
        self.tiles = Cache[Floats](128, lambda tile: tile.nbytes)
        self.beliefs = Cache[Belief](16, lambda belief: belief.logits.nbytes + belief.grey.nbytes)

    def trace(self, points: Any, reach: float) -> list[tuple[Rect, Flags]]:
        """Mark the line under a click or along a drag, and give its mask in pieces. There are none without a line.

        The points are x and y, with the centre of the first pixel at (0.5, 0.5). If they all lie within `reach` of the
        first, they are a click. The line may lie that many pixels away.
        """
        places = np.array(points, float)[:, ::-1] - 0.5
        found = trace(Picture(self.whole, self._brightness), self._belief, places, reach)
        return [(rect, mask) for rect, mask in found if mask.any()]

    @functools.cached_property
    def _tones(self) -> ToneCurve:
        samples = [self.raster.read(rect).copy() for rect in self.whole.samples(128, 4)]
        return self.reader.tones.fitted(samples, self.raster.dtype)

    def _brightness(self, rect: Rect) -> Floats:
        result = np.empty(rect.shape, np.float32)
        for _, tile in rect.tiles(TILE, TILE):
            grey = self.tiles.get(tile, functools.partial(self._read_tile, tile & self.whole))
            result[(tile & rect).within(rect)] = grey[(tile & rect).within(tile)]
        return result

    def _read_tile(self, rect: Rect) -> Floats:
        image = self._tones.image(self.raster.read(rect))
        return np.asarray(sum(np.moveaxis(image, 2, 0)) / np.float32(image.shape[2]))

    def _belief(self, click: Floats) -> Belief:
        area, factor = area_around(self.whole, click)
        return self.beliefs.get(area, functools.partial(self._examine, area, factor))

    def _examine(self, area: Rect, factor: int) -> Belief:
        image = np.empty((*area.reduced(factor).shape, min(self._tones.colours, 3)), np.float32)
        for piece in parts.cut(area, (CHUNK // factor * factor,) * 2):
            pixels = np.ascontiguousarray(self._tones.image(self.raster.read(piece)))
            image[piece.reduced(factor).within(area.reduced(factor))] = block_means(pixels, factor)
        return Belief.of(image, area, factor, has_encoder=download.is_available())
