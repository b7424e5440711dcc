"""This module works on a stack frame by frame, in one graph."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from scanmend.engine.stacks import axes_of, frames_of, spread, stacked
from scanmend.errors import InputError
from scanmend.graphs.plan.inputs import by_labels, describe

P = ParamSpec("P")


def frame_sizes(scan: Any) -> dict[Any, int]:
    """Return the size of each dimension that a stack's frames lie along. A single picture has none."""
    axes = axes_of(scan)
    return {dim: scan.sizes[dim] for dim in axes.frames} if axes else {}


def for_each_frame(array: Any, role: str, scan: xr.DataArray) -> list[Any]:
    """Split a mask or the like into one for each frame of the scan. It is shared along the dimensions that it lacks."""
    sizes = frame_sizes(scan)
    axes = axes_of(scan)
    if not isinstance(array, xr.DataArray) or all(str(dim).startswith("dim_") for dim in array.dims):
        array = array.data if isinstance(array, xr.DataArray) else array
        if np.ndim(array) <= 2:
            return [array] * int(np.prod(list(sizes.values())))
        array = _named_like(array, role, scan)
    plane = axes_of(array)
    if axes and plane and (foreign := [d for d in plane.frames if d not in sizes and array.sizes[d] > 1]):
        raise InputError(
            f"{describe(array, role)} has the dimension {foreign[0]!r}, but the image's frames lie along "
            f"{axes.frames}; rename it"
        )
    array = array.squeeze([dim for dim in (plane.frames if plane else ()) if array.sizes[dim] == 1], drop=True)
    own = {dim: array.sizes[dim] for dim in array.dims if dim in sizes}
    for dim, size in own.items():
        if size != sizes[dim]:
            raise InputError(
                f"{describe(array, role)} has {size} frames along {dim!r}, but the image has {sizes[dim]}; "
                "give one for each frame, or one for all"
            )
    frames = frames_of(by_labels(array, scan, list(own)), list(own))
    return [frames[number] for number in spread(own, sizes)]


def picture_for_each_frame(array: Any, role: str, scan: xr.DataArray) -> list[Any]:
    """Split a guide or a donor into frames. A plain array has frames only if its shape begins as the stack's does."""
    sizes = frame_sizes(scan)
    shape = getattr(array, "shape", ())
    if isinstance(array, xr.DataArray) and not all(str(dim).startswith("dim_") for dim in array.dims):
        return for_each_frame(array, role, scan)
    array = array.data if isinstance(array, xr.DataArray) else array
    plane = shape[len(sizes) :]
    if shape[: len(sizes)] == tuple(sizes.values()) and len(plane) in (2, 3) and plane[1] > 4:
        return for_each_frame(xr.DataArray(array, dims=(*sizes, "y", "x", "channel")[: len(shape)]), role, scan)
    return [array] * int(np.prod(list(sizes.values())))


def _named_like(array: Any, role: str, scan: xr.DataArray) -> xr.DataArray:
    """Give a plain array the scan's dimensions in their order, with or without the channels."""
    axes = axes_of(scan)
    for dims in (scan.dims, tuple(dim for dim in scan.dims if axes and dim != axes.channel)):
        if np.shape(array) == tuple(scan.sizes[dim] for dim in dims):
            return xr.DataArray(array, dims=dims)
    raise InputError(
        f"the {role} has shape {np.shape(array)}, but the image has the sizes {dict(scan.sizes)}; "
        "give one of (y, x) for all frames, or a DataArray with named dimensions"
    )


def joined(frames: Sequence[xr.DataArray], scan: xr.DataArray) -> xr.Variable:
    """Stack a lazy result for each frame of the scan along the scan's own dimensions."""
    sizes = frame_sizes(scan)
    first = frames[0]
    data = stacked([frame.data for frame in frames], list(sizes.values()))
    return xr.Variable((*sizes, *first.dims), data, first.attrs, first.encoding)


def on_each_frame(find: Callable[P, xr.DataArray]) -> Callable[P, xr.DataArray]:
    """Let a function from a `scan`, with its `infrared` and `protect`, to a lazy (y, x) mask take a stack too."""

    @functools.wraps(find)
    def on_stack(*arguments: Any, **keywords: Any) -> xr.DataArray:
        scan = arguments[0] if arguments else keywords.get("scan")
        if not isinstance(scan, xr.DataArray) or not (sizes := frame_sizes(scan)):
            return find(*arguments, **keywords)
        keywords.pop("scan", None)
        given = [name for name in ("infrared", "protect") if keywords.get(name) is not None]
        parts = {name: for_each_frame(keywords[name], name, scan) for name in given}
        call: Callable[..., xr.DataArray] = find
        masks = [
            call(frame, *arguments[1:], **keywords | {name: each[number] for name, each in parts.items()})
            for number, frame in enumerate(frames_of(scan, list(sizes)))
        ]
        return xr.DataArray(joined(masks, scan), {dim: scan[dim] for dim in sizes if dim in scan.coords}, name="mask")

    return on_stack
