"""A detector's tasks: one search for each tile, on a grid that has nothing to do with the chunks."""

import functools
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend.arrays import Flags, Floats, Pixels, marked
from scanmend.dilation import grown
from scanmend.engine import parts, rasters, scheduling, software
from scanmend.engine.cache import Cache
from scanmend.engine.deferred import ChunkLayer, DeferredLayer
from scanmend.engine.rasters import Raster
from scanmend.engine.sources import ChunkedArray, ChunksInMemory, is_stored
from scanmend.errors import warn
from scanmend.graphs.declare.identity import identity
from scanmend.graphs.detection.reader import ScanReader
from scanmend.rect import Rect
from scanmend.stages.detect.census import Census, take_census
from scanmend.stages.detect.detector import Detector, Tile, levels
from scanmend.stages.detect.sessions import STRIDE

TILE = 1024
WIDE_LOSS = "a wide loss is left unfilled"
OnCensus = Callable[[Rect, Census], None]  # is called with each tile that has marks, wherever its task runs
# Only the latest scan's look is kept, or the memory would grow with the frames of a stack.
_LATEST = Cache[Detector](0, spare=1)


class Searches:
    """It makes the mask's Dask array, and is the block source by which that is saved in parts.

    Every search needs the look at the whole scan. That is computed by itself, when the first of these tasks is made.
    In one graph with the searches, each chunk of the scan would stay in memory until the look was done.
    """

    is_bulky = True

    def __init__(
        self,
        reader: ScanReader,
        detector: Detector,
        grow: int,
        protected: da.Array | None,
        *,
        graded: bool = False,
        on_census: OnCensus | None = None,
    ) -> None:
        self.reader = reader
        self.detector = detector
        self.grow = grow
        self.graded = graded
        self.on_census = on_census
        self.whole = Rect.of(reader.shape)
        self.protected = None if protected is None else ChunkedArray(protected)
        self.arrays = [*reader.arrays, *([] if protected is None else [protected])]
        self.token = tokenize(
            software.signature(), reader.token, identity(detector), grow, graded, self.arrays[-1].name
        )
        self.detector_key = f"detector-{self.token}"
        self.was_informed = False

    def mask(self) -> da.Array:
        name = f"mask-{self.token}"

        def chunk(index: tuple[int, ...]) -> Task:
            rect = self._tile(*index)
            return Task((name, *index), rasters.read, self._raster(rect, [self._search(rect)]), rect)

        layers = {
            self.detector_key: DeferredLayer(lambda: [self._informed()]),
            name: ChunkLayer(name, self.whole.reduced(TILE).shape, chunk, self),
        }
        graph = rasters.extend([array.dask for array in self.arrays], layers)
        meta = np.empty((0, 0), np.uint8 if self.graded else bool)
        return da.Array(graph, name, da.core.normalize_chunks(TILE, self.whole.shape), meta=meta)

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        """One task searches the tiles of a block."""
        name = f"searches-{uuid.uuid4().hex}"
        # Each chunk of another Dask array would stay in memory until the whole block is done.
        side = max(parts.block_side(self.whole.shape) // TILE, 1) if is_stored(self.arrays) else 1
        blocks = defaultdict[Any, set[Rect]](set)
        held = []
        for rect in rects:
            keys = {self._tile(i, j): (name, i // side, j // side) for (i, j), _ in rect.tiles(TILE, TILE)}
            for tile, key in keys.items():
                blocks[key].add(tile)
            held.append(self._raster(rect, [TaskRef(key) for key in sorted(set(keys.values()))]))
        searches = [self._search(*sorted(tiles), key=key) for key, tiles in blocks.items()]
        return [self._informed(), *searches], held

    def _tile(self, row: int, column: int) -> Rect:
        return Rect(0, 0, TILE, TILE).moved(int(row) * TILE, int(column) * TILE) & self.whole

    def _informed(self) -> DataNode:
        """Give the detector once it has looked at the whole scan, and warn of the losses that it leaves."""
        detector = _LATEST.peek((self.token,)) if self.was_informed else None
        if detector is None:
            detector = self.detector
            if factor := detector.reduction(self.whole.shape):
                detector = detector.informed(self.reader.reduced(factor), self.whole.shape, _in_parallel)
            _LATEST.put((self.token,), detector)
        if detector.losses and not self.was_informed:
            warn(_wide_losses(self.reader, detector.losses))
        self.was_informed = True
        return DataNode(self.detector_key, detector)

    def _search(self, *tiles: Rect, key: Any = None) -> Task:
        """Make a task that gives the masks of some tiles, each with its rectangle."""
        searches = []
        for tile in tiles:
            seen = tile.grown(self.grow + self.detector.context).reduced(STRIDE).scaled(STRIDE) & self.whole
            detector = TaskRef(self.detector_key)
            pixels = self.reader.take(seen)
            find: Any = levels if self.graded else _marks
            if self.on_census:
                protected = self.protected and self.protected.take(tile)
                find = Task(None, functools.partial, _counted_marks, tile, protected, DataNode(None, self.on_census))
            searches.append(Task(None, _find, software.signature(), find, detector, pixels, tile, self.grow))
        return Task(key, list, List(*searches))

    def _raster(self, rect: Rect, searches: Sequence[Any]) -> Task:
        return Task(None, _Found, List(*searches), self.protected and self.protected.raster(rect))


def _in_parallel(function: Callable[[Floats], Floats], images: Sequence[Floats]) -> list[Floats]:
    """The images travel in 8 bits, as the networks were trained on them, which keeps the graph small."""
    name = f"look-{uuid.uuid4().hex}"
    pixels = (DataNode(None, np.rint(image.clip(0, 1) * 255).astype(np.uint8)) for image in images)
    tasks = {
        (name, i): Task((name, i), _examine, software.signature(), function, each) for i, each in enumerate(pixels)
    }
    return scheduling.compute(scheduling.Graph(tasks, list(tasks)))


def _examine(signature: str, function: Callable[[Floats], Floats], pixels: Pixels) -> Floats:
    software.check_signature(signature)
    return function(pixels / np.float32(255))


def _wide_losses(reader: ScanReader, losses: Sequence[Rect]) -> str:
    places = ", and ".join(f"from ({loss.left}, {loss.top}) to ({loss.right}, {loss.bottom})" for loss in losses)
    axes = "x, y of the stored pixels, before they are turned" if reader.is_turned else "x, y"
    return (
        f"{reader.name}: {WIDE_LOSS} {places} ({axes}), since a fill would invent the picture there; "
        "to fill it, mark it in a mask or the editor, or give a larger size"
    )


def _marks(detector: Detector, tile: Tile) -> Flags:
    return detector.find(tile)


def _counted_marks(kept: Rect, protected: Pixels | None, on_census: OnCensus, detector: Detector, tile: Tile) -> Flags:
    """Give a tile's mask, and count its marks while their probabilities are at hand."""
    probability: Any = np.asarray(detector.probability(tile))
    mask = detector.thresholded(probability, tile)
    counted = np.zeros_like(mask)
    counted[kept.within(Rect.of(mask.shape).moved(*tile.origin))] = True if protected is None else ~marked(protected)
    if (mask & counted).any():
        on_census(kept, take_census(tile.image, probability, mask, counted))
    return mask


def _find(
    signature: str, find: Callable[[Detector, Tile], Pixels], detector: Detector, tile: Tile, kept: Rect, grow: int
) -> tuple[Rect, Pixels]:
    software.check_signature(signature)
    seen = Rect.of(tile.visible.shape).moved(*tile.origin)
    around = kept.grown(grow) & seen
    mask = grown(find(detector, tile)[around.within(seen)], grow)
    return kept, np.ascontiguousarray(mask[kept.within(around)])


class _Found(Raster):
    """The masks of some tiles, without what is protected."""

    def __init__(self, searches: Iterable[list[tuple[Rect, Pixels]]], protected: Raster | None) -> None:
        self.tiles = ChunksInMemory(*zip(*(found for search in searches for found in search), strict=True))
        self.protected = protected

    def read(self, rect: Rect) -> Pixels:
        mask = self.tiles.read(rect)
        return mask * ~marked(self.protected.read(rect)) if self.protected else mask
