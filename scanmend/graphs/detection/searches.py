"""A detector's tasks: one search for each tile and scale, on a grid that has nothing to do with the chunks."""

import functools
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend.arrays import Flags, marked
from scanmend.dilation import grown
from scanmend.engine import parts, rasters, software
from scanmend.engine.deferred import ChunkLayer
from scanmend.engine.rasters import Raster
from scanmend.engine.sources import ChunkedArray, is_stored
from scanmend.graphs.detection.source import Source
from scanmend.rect import Rect
from scanmend.stages.detect.detector import ALIGNMENT, Detector, Tile

TILE = 1024
Index = tuple[int, ...]  # of a tile: its scale, row and column


class Found(NamedTuple):
    """The damage in one tile, with room around it for the mask to grow."""

    tile: Index
    rect: Rect  # at its scale
    mask: Flags


class Searches:
    """It makes the mask's Dask array, and is the `sources.Source` by which that is saved in parts."""

    def __init__(self, source: Source, detector: Detector, grow: int, protected: da.Array | None) -> None:
        self.source, self.detector, self.grow, self.whole = source, detector, grow, Rect.of(source.shape)
        self.protected = None if protected is None else ChunkedArray(protected)
        self.arrays = [*source.arrays, *([] if protected is None else [protected])]
        self.token = tokenize(software.signature(), source.token, detector, grow, self.arrays[-1].name)
        self.shared = DataNode(f"detector-{self.token}", detector)

    def mask(self) -> da.Array:
        name, layers = f"mask-{self.token}", dict[str, Any]({str(self.shared.key): [self.shared]})
        for scale in self.detector.scales:
            counts = self.whole.reduced(scale).reduced(TILE).shape
            layers[self._name(scale)] = ChunkLayer(self._name(scale), counts, functools.partial(self._alone, scale))

        def chunk(index: tuple[int, ...]) -> Task:
            rect = Rect(0, 0, TILE, TILE).moved(int(index[0]) * TILE, int(index[1]) * TILE) & self.whole
            keys = [(self._name(each[0]), *each[1:]) for each in self._touching(rect)]
            return Task((name, *index), rasters.read, self._raster(rect, keys), rect)

        layers[name] = ChunkLayer(name, self.whole.reduced(TILE).shape, chunk, self)
        graph = rasters.extend([array.dask for array in self.arrays], layers)
        chunks = da.core.normalize_chunks(TILE, self.whole.shape)
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), bool))

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        """One task searches the tiles of one scale that begin in a block."""
        name, batches, held = f"searches-{uuid.uuid4().hex}", defaultdict[Any, set[Index]](set), []
        # Each chunk of another Dask array would stay in memory until the whole batch is done.
        side = max(parts.block_side(self.whole.shape) // TILE, 1) if is_stored(self.arrays) else 1
        for rect in rects:
            keys = {i: (name, i[0], i[1] * i[0] // side, i[2] * i[0] // side) for i in self._touching(rect)}
            for index, key in keys.items():
                batches[key].add(index)
            held.append(self._raster(rect, sorted(set(keys.values()))))
        return [self.shared, *(self._batch(key, sorted(indices)) for key, indices in batches.items())], held

    def _name(self, scale: int) -> str:
        return f"{type(self.detector).__name__}-{self.token}{scale}"

    def _touching(self, rect: Rect) -> list[Index]:
        return [(scale, *at) for scale in self.detector.scales for at, _ in rect.reduced(scale).tiles(TILE, TILE)]

    def _alone(self, scale: int, at: tuple[int, ...]) -> Task:
        return self._batch((self._name(scale), *at), [(scale, *map(int, at))])

    def _batch(self, key: Any, indices: Iterable[Index]) -> Task:
        return Task(key, list, List(*map(self._search, indices)))

    def _search(self, index: Index) -> Task:
        scale, row, column = index
        limits, margin = self.whole.reduced(scale), -(-self.grow // scale)
        kept = Rect(0, 0, TILE, TILE).moved(row * TILE, column * TILE).grown(margin)
        rect = kept.grown(self.detector.context).reduced(ALIGNMENT).scaled(ALIGNMENT) & limits
        tile = self.source.take(rect, scale)
        return Task(None, _find, software.signature(), self.shared.ref(), tile, index, kept & limits, rect)

    def _raster(self, rect: Rect, keys: Sequence[Any]) -> Task:
        protected = self.protected and self.protected.raster(rect)
        return Task(None, _Union, List(*map(TaskRef, keys)), self.whole, TILE, self.grow, protected)


def _find(signature: str, detector: Detector, tile: Tile, index: Index, kept: Rect, rect: Rect) -> Found:
    software.check_signature(signature)
    return Found(index, kept, np.ascontiguousarray(detector.find(tile, index[0])[kept.within(rect)]))


class _Union(Raster):
    """The masks of all scales, grown, and without what is protected. It is read one chunk at a time."""

    def __init__(
        self, batches: Iterable[list[Found]], whole: Rect, side: int, grow: int, protected: Raster | None
    ) -> None:
        self.found = [found for batch in batches for found in batch]
        self.whole, self.side, self.grow, self.protected = whole, side, grow, protected

    def read(self, rect: Rect) -> Flags:
        around = rect.grown(self.grow) & self.whole
        mask = np.zeros(around.shape, bool)
        for (scale, *at), place, part in self.found:
            small, own = around.reduced(scale), at == [edge // (self.side * scale) for edge in rect[:2]]
            if own and (region := part[small.within(place)]).any():
                mask |= region.repeat(scale, axis=1).repeat(scale, axis=0)[around.within(small.scaled(scale))]
        mask = grown(mask, self.grow)[rect.within(around)]
        return np.ascontiguousarray(mask & ~marked(self.protected.read(rect)) if self.protected else mask)
