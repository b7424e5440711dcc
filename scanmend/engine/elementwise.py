"""This module applies a function to each pixel of lazy arrays, so that the result can still be saved in parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task
from dask.utils import funcname

from scanmend.arrays import Pixels
from scanmend.engine import rasters
from scanmend.engine.deferred import ChunkLayer
from scanmend.engine.rasters import Derived, lazy, raster_behind
from scanmend.engine.sources import BlockSource, ChunkedArray, DerivedSource, is_joint, is_stored, source_of
from scanmend.rect import Rect


def elementwise(function: Callable[..., Pixels], *arrays: da.Array) -> da.Array:
    """Apply a picklable function to (y, x) or (y, x, channel) arrays of one size.

    Each array must have all its channels in one chunk. The result has the chunks of the first.
    """
    if is_stored(arrays):
        first, *others = filter(None, map(raster_behind, arrays))
        return lazy(Derived(first, function, *others))
    sample = rasters.sample_result(function, arrays)
    meta = np.empty((0,) * sample.ndim, sample.dtype)
    source = _ElementwiseSource(function, arrays)
    if not is_stored(source.arrays) and not (len(arrays) == 1 and is_joint(source)):
        alike = (array.rechunk(dict(enumerate(arrays[0].chunks[:2]))) for array in arrays)
        indexed = (item for array in alike for item in (array, "yxc"[: array.ndim]))
        new = {"n": sample.shape[2]} if sample.ndim == 3 else {}
        return da.blockwise(function, "yxn"[: sample.ndim], *indexed, new_axes=new, concatenate=True, meta=meta)  # type: ignore[no-any-return]
    name = f"{funcname(function)}-{tokenize(function, *arrays)}"
    operands = [ChunkedArray(array) for array in arrays]
    chunks = (*arrays[0].chunks[:2], *((size,) for size in sample.shape[2:]))
    ys, xs = operands[0].edges

    def task(index: tuple[int, ...]) -> Task:
        rect = Rect(ys[index[0]], xs[index[1]], ys[index[0] + 1], xs[index[1] + 1])
        return Task((name, *index), function, *(operand.take(rect) for operand in operands))

    layer = ChunkLayer(name, tuple(map(len, chunks)), task, source)
    return da.Array(rasters.extend([array.dask for array in arrays], {name: layer}), name, chunks, meta=meta)


@dataclass(frozen=True, eq=False)
class _ElementwiseSource(DerivedSource):
    """This block source applies the function to the blocks of the first operand's source."""

    function: Callable[..., Pixels]
    operands: Sequence[da.Array]

    @property
    def arrays(self) -> Sequence[da.Array]:
        return [*source_of(self.operands[0]).arrays, *self.operands[1:]]

    @property
    def base(self) -> BlockSource:
        return source_of(self.operands[0])

    def derived(self, rects: Sequence[Rect], block_rasters: Sequence[Any]) -> list[Any]:
        others = [ChunkedArray(operand) for operand in self.operands[1:]]
        return [
            Task(None, Derived, first, self.function, *(other.raster(rect) for other in others))
            for rect, first in zip(rects, block_rasters, strict=True)
        ]
