"""The Dask arrays of a pipeline's layers, assembled chunk by chunk from its windows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, List, Task, TaskRef

from scanmend import rasters
from scanmend.graphs.build.chunked import ChunkedArray
from scanmend.graphs.tasks import assemble
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType

Parts = Sequence[tuple[Rect, Any]]  # the rectangle of each window's result, and its key


@dataclass(frozen=True)
class Assembler:
    scan: ChunkedArray
    graph: HighLevelGraph
    token: str
    colours: tuple[int, ...]

    def restored(self, fills: Parts) -> da.Array:
        """A chunk that no fill touches is an alias of the scan's."""
        name, touching, array = f"restored-{self.token}", self._by_chunk(fills), self.scan.array
        tasks = [
            Task((name, *index), assemble.paste_fills, self.scan.take(rect), rect, self.colours, List(*touching[index]))
            if index in touching
            else Alias((name, *index), (array.name, *index))
            for index, rect in rasters.blocks(array.chunks)
        ]
        return self._array(name, tasks, array.chunks, array.dtype)

    def intermediate(self, layer: str, kind: LayerType, states: Parts) -> da.Array:
        name = f"{layer}-{self.token}"
        if kind.length is not None:
            parts = [
                Task((f"window-{name}", i), assemble.series_of, layer, kind, TaskRef(key))
                for i, (_, key) in enumerate(states)
            ]
            total = Task((name, 0), sum, List(*(part.ref() for part in parts)), np.zeros(kind.length, kind.dtype))
            return self._array(name, [*parts, total], ((kind.length,),), kind.dtype)
        chunks = (*self.scan.array.chunks[:2], *((size,) for size in kind.shape((), len(self.colours))))
        touching, tasks = self._by_chunk(states), []
        for index, rect in rasters.blocks(self.scan.array.chunks):
            under, windows = self.scan.take(rect) if kind.outside == "scan" else None, List(*touching.get(index, ()))
            tasks.append(
                Task(
                    (name, *index[: len(chunks)]), assemble.paste_layer, layer, kind, rect, self.colours, under, windows
                )
            )
        return self._array(name, tasks, chunks, kind.dtype)

    def _by_chunk(self, parts: Parts) -> dict[tuple[int, ...], list[TaskRef]]:
        touching: dict[tuple[int, ...], list[TaskRef]] = defaultdict(list)
        for rect, key in parts:
            for index, _ in self.scan.touching(rect):
                touching[(*index, 0)].append(TaskRef(key))
        return touching

    def _array(self, name: str, tasks: Sequence[Any], chunks: rasters.Chunks, dtype: Any) -> da.Array:
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(rasters.extend([self.graph], {name: tasks}), name, chunks, meta=meta)
