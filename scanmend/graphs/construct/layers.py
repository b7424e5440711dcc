"""This module assembles the Dask arrays of a pipeline's layers, chunk by chunk, from its windows."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, List, Task, TaskRef

from scanmend.engine import rasters
from scanmend.engine.deferred import DeferredLayer
from scanmend.engine.sources import BlockSource, ChunkedArray
from scanmend.graphs.tasks import assemble
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType

WindowResults = Sequence[tuple[Rect, Any]]  # the rectangle of each window's result, and its key
Pieces = Callable[[], Iterator[tuple[Rect, Task]]]  # the rectangle of each window's piece of a layer, and its task


@dataclass(frozen=True)
class Assembler:
    """An assembler makes arrays with the scan's chunks from the tasks of the windows, which `graph` holds."""

    scan: ChunkedArray
    graph: HighLevelGraph
    token: str
    colours: tuple[int, ...]

    def restored(self, fills: Callable[[], WindowResults], source: BlockSource) -> da.Array:
        """Make the layer `restored`, in which a chunk that no fill touches is an alias of the scan's."""
        name = f"restored-{self.token}"
        array = self.scan.array

        def tasks() -> Iterator[Any]:
            touching = self._by_chunk(fills())
            for index, rect in rasters.chunk_rects(array.chunks):
                if index in touching:
                    own = List(*touching[index])
                    yield Task((name, *index), assemble.paste_fills, self.scan.take(rect), rect, self.colours, own)
                else:
                    yield Alias((name, *index), (array.name, *index))

        return self._array(name, DeferredLayer(tasks, source), array.chunks, array.dtype)

    def intermediate(self, layer: str, kind: LayerType, pieces: Pieces, source: BlockSource) -> da.Array:
        """Make any other layer. A series is the sum of its pieces, and has no use for a block source."""
        name = f"{layer}-{self.token}"
        if kind.length is not None:
            return self._series(name, kind, kind.length, pieces)
        chunks = (*self.scan.array.chunks[:2], *((size,) for size in kind.shape((), len(self.colours))))

        def tasks() -> Iterator[Task]:
            made = list(pieces())
            yield from (task for _, task in made)
            touching = self._by_chunk([(rect, task.key) for rect, task in made])
            for index, rect in rasters.chunk_rects(self.scan.array.chunks):
                under = self.scan.take(rect) if kind.outside == "scan" else None
                own = List(*touching.get(index, ()))
                yield Task(
                    (name, *index[: len(chunks)]), assemble.paste_layer, layer, kind, rect, self.colours, under, own
                )

        return self._array(name, DeferredLayer(tasks, source), chunks, kind.dtype)

    def _series(self, name: str, kind: LayerType, length: int, pieces: Pieces) -> da.Array:
        def tasks() -> list[Task]:
            series = [task for _, task in pieces()]
            return [*series, Task((name, 0), sum, List(*(each.ref() for each in series)), np.zeros(length, kind.dtype))]

        return self._array(name, DeferredLayer(tasks), ((length,),), kind.dtype)

    def _by_chunk(self, results: WindowResults) -> dict[tuple[int, ...], list[TaskRef]]:
        touching: dict[tuple[int, ...], list[TaskRef]] = defaultdict(list)
        for rect, key in results:
            for index, _ in self.scan.touching(rect):
                touching[(*index, 0)].append(TaskRef(key))
        return touching

    def _array(self, name: str, tasks: DeferredLayer, chunks: rasters.Chunks, dtype: Any) -> da.Array:
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(rasters.extend([self.graph], {name: tasks}), name, chunks, meta=meta)
