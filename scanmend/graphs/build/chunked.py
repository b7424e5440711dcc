"""Taking rectangles from a Dask array inside a task."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import dask.array as da
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend import rasters
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.references import Layout
from scanmend.graphs.tasks.reference import ReferenceView
from scanmend.graphs.tasks.view import ChunkMosaic, View
from scanmend.rect import Rect


class ChunkedArray:
    """A Dask array from which tasks take rectangles."""

    def __init__(self, array: da.Array) -> None:
        self.array, self.stored = array, rasters.raster_behind(array) is not None
        self.edges = [list(accumulate(sizes, initial=0)) for sizes in array.chunks[:2]]

    def touching(self, rect: Rect) -> Iterator[tuple[tuple[int, int], Rect]]:
        ys, xs = self.edges
        for i in range(bisect_right(ys, rect.top) - 1, bisect_left(ys, rect.bottom)):
            for j in range(bisect_right(xs, rect.left) - 1, bisect_left(xs, rect.right)):
                yield (i, j), Rect(ys[i], xs[j], ys[i + 1], xs[j + 1])

    def raster(self, rect: Rect) -> Any:
        """Something, to be nested in a task, that gives a raster which holds the rectangle."""
        if self.stored:
            return TaskRef(rasters.raster_key(self.array.name))
        found = list(self.touching(rect))
        keys = [TaskRef((self.array.name, *index, *[0] * (self.array.ndim - 2))) for index, _ in found]
        return Task(None, ChunkMosaic, [place for _, place in found], List(*keys))

    def take(self, rect: Rect) -> Task:
        return Task(None, rasters.read, self.raster(rect), rect)

    def view(self, layout: Layout, limits: Rect) -> Task:
        """Of a guide or a donor."""
        return Task(None, ReferenceView, self.raster(limits), DataNode(None, layout), DataNode(None, limits))


class ChunkedScan:
    """A scan with its masks."""

    def __init__(self, inputs: Inputs) -> None:
        self.arrays = [array for array in (inputs.scan, inputs.mask, inputs.exclude) if array is not None]
        self.chunked, self.settings = [ChunkedArray(array) for array in self.arrays], inputs.settings

    def view(self, rect: Rect) -> Task:
        limits = rect & Rect.of(self.arrays[0].shape)
        scan, mask, exclude = [*(each.raster(limits) for each in self.chunked), None][:3]
        return Task(None, View, scan, mask, exclude, DataNode(None, self.settings), DataNode(None, limits))
