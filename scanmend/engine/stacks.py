"""This module tells a stack's dimensions apart, and converts between a stack's array and the arrays of its frames."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from scanmend.arrays import is_channel_name
from scanmend.errors import InputError

TIME_NAMES = ("t", "time", "times", "timepoint", "date")
FRAME_NAMES = (*TIME_NAMES, "z", "depth", "slice", "plane", "section", "frame", "frames", "page", "pages", "position")


class Axes(NamedTuple):
    y: Hashable
    x: Hashable
    channel: Hashable | None
    frames: tuple[Hashable, ...]

    @property
    def plane(self) -> tuple[Hashable, ...]:
        """These are the dimensions of one frame."""
        return (self.y, self.x) if self.channel is None else (self.y, self.x, self.channel)


def axes_of(array: Any) -> Axes | None:
    """Find a DataArray's axes by their names. Where the names say nothing, the order is (y, x, channel)."""
    if not isinstance(array, xr.DataArray) or array.ndim < 2:
        return None
    dims = array.dims
    named = {str(dim).lower(): dim for dim in dims}
    channel = next((dim for dim in reversed(dims) if is_channel_name(dim) and len(dims) > 2), None)
    free = [dim for dim in dims if dim != channel and str(dim).lower() not in FRAME_NAMES]
    if "y" in named and "x" in named:
        y, x = named["y"], named["x"]
    elif len(free) < 2:
        *_, y, x = (dim for dim in dims if dim != channel)
    elif len(free) == 2 or len(dims) == 3:
        y, x, *_ = free
    else:
        raise InputError(f"of the dimensions {dims}, it is not clear which are rows and columns; rename those y and x")
    others = [dim for dim in dims if dim not in (y, x)]
    if channel is None and len(others) == 1 and others[0] in free:
        channel = others[0]
    return Axes(y, x, channel, tuple(dim for dim in others if dim != channel))


class StackedLayer(MaterializedLayer):
    """This layer remembers its frames, so that one frame can be taken out with its own graph and raster."""

    frames: Sequence[da.Array] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self.mapping,)


def stacked(frames: Sequence[da.Array], shape: Sequence[int]) -> da.Array:
    """Stack arrays of one shape and dtype along new first axes, the last of which changes fastest."""
    frames = [frame.rechunk(frames[0].chunks) for frame in frames]
    name = f"stack-{tokenize([frame.name for frame in frames], tuple(shape))}"
    added = tuple(range(len(shape)))
    tasks = [
        Task((name, *place, *index), np.expand_dims, TaskRef((frame.name, *index)), added)
        for place, frame in zip(np.ndindex(*shape), frames, strict=True)
        for index in itertools.product(*map(range, frame.numblocks))
    ]
    layer = StackedLayer({task.key: task for task in tasks})
    layer.frames = frames
    graph = HighLevelGraph.from_collections(name, layer, frames)
    chunks = (*((1,) * size for size in shape), *frames[0].chunks)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), frames[0].dtype))


def frames_of(array: xr.DataArray, dims: Sequence[Hashable]) -> list[xr.DataArray]:
    """Split an array along these dimensions, of which the last changes fastest, and drop their coordinates."""
    array = array.drop_vars([name for name, each in array.coords.items() if set(each.dims) & set(dims)])
    places = [dict(zip(dims, place, strict=True)) for place in np.ndindex(*(array.sizes[dim] for dim in dims))]
    if not places:
        raise InputError(f"a stack with the sizes {dict(array.sizes)} has no frames")
    layer = array.data.dask.layers.get(array.data.name) if isinstance(array.data, da.Array) else None
    remembered = layer.frames if isinstance(layer, StackedLayer) and array.dims[: len(dims)] == tuple(dims) else ()
    if remembered and remembered[0].ndim == array.ndim - len(dims):
        first = array.isel(places[0])
        return [first.copy(deep=False, data=frame) for frame in remembered]
    return [array.isel(place) for place in places]


def spread(own: dict[Any, int], sizes: dict[Any, int]) -> list[int]:
    """Match each frame of a stack of `sizes` to a frame number in a stack that has only its `own` dimensions."""
    numbers: Any = xr.Variable(tuple(own), np.arange(int(np.prod(list(own.values())))).reshape(tuple(own.values())))
    return [int(number) for number in numbers.set_dims(sizes).values.ravel()]
