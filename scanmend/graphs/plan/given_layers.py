"""This module checks the layers that a user brings for the stages to start from."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from scanmend.errors import InputError
from scanmend.graphs.plan.inputs import Inputs, aligned, as_picture, describe
from scanmend.stages.layer_type import LayerType


class GivenLayer(NamedTuple):
    name: str
    kind: LayerType
    pixels: da.Array  # (y, x, channel), in the scan's units and coordinates


def checked_layer(name: str, kind: LayerType, array: Any, scan: Any, inputs: Inputs) -> GivenLayer:
    """Check a layer's size, channels and dtype against its type. None of its pixels is read."""
    role = f"layer {name!r}"
    pixels = as_picture(aligned(array, scan), role)
    colours = inputs.settings.colours
    if kind.channels is None and pixels.shape[2] == inputs.scan.shape[2] > len(colours):
        pixels = pixels[..., list(colours)]  # it was made from the whole scan, and layers have no alpha
    wanted = kind.shape(inputs.scan.shape[:2], len(colours))
    if pixels.shape != (*wanted, 1)[:3]:
        shape = pixels.shape[:2] if pixels.shape[2] == 1 else pixels.shape
        raise InputError(f"{describe(array, role)} has shape {shape}, where {wanted} is needed")
    if np.dtype(kind.dtype).kind in "biu" and pixels.dtype.kind == "f":
        raise InputError(f"{describe(array, role)} is of {pixels.dtype}, where whole numbers are needed")
    return GivenLayer(name, kind, pixels)
