"""This module reads the layers that a user brought into a window, in the units that the stages work in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Pixels, marked
from scanmend.engine.rasters import CHUNK, Raster
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType
from scanmend.stages.numerics.filters import block_means
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.prepare.values import ValueScale


class GivenRaster(NamedTuple):
    name: str
    kind: LayerType
    raster: Raster


def given_layers(
    given: Sequence[GivenRaster], plan: WindowPlan, whole: Rect, image: Pixels, unknown: Flags, value_scale: ValueScale
) -> dict[str, Pixels]:
    """Make a window's share of each given layer. Over any mosaic below the window, it is as outside the windows."""
    layers = {}
    inside = Rect.of(plan.rect.shape).slices
    for name, kind, raster in given:
        values = _for_stages(kind, _read(raster, kind, plan, whole), plan, value_scale)
        if name == "segments":  # stages index tables by label, so the labels must be few and start from 1
            values = np.unique(values, return_inverse=True)[1].reshape(values.shape) + 1
        if kind.outside == "scan":
            layers[name] = image.astype(kind.dtype)
        else:
            layers[name] = np.full(kind.shape(image.shape[:2], image.shape[2]), kind.outside, kind.dtype)
        layers[name][inside] = values[..., 0] if kind.channels == 0 else values
    if "structure" in layers and "texture" not in layers:
        layers["texture"] = image - layers["structure"]
        layers["texture"][inside][unknown] = 0
    elif "texture" in layers and "structure" not in layers:
        layers["structure"] = image - layers["texture"]
        layers["structure"][inside][unknown] = image[inside][unknown]
    return layers


def _read(raster: Raster, kind: LayerType, plan: WindowPlan, whole: Rect) -> Pixels:
    """Read a window's rectangle. On a reduced scan, brightness is averaged and anything else is sampled."""
    scale = plan.key.scale
    if scale == 1:
        return raster.read(plan.rect)
    side = max(CHUNK // scale, 1)
    rows: dict[int, list[Pixels]] = {}
    for (row, _), tile in plan.rect.tiles(side, side):
        pixels = raster.read((tile & plan.rect).scaled(scale) & whole)
        small = block_means(pixels.astype(np.float32, "C"), scale) if kind.units == "scan" else pixels[::scale, ::scale]
        rows.setdefault(row, []).append(small.copy())
    return np.concatenate([np.concatenate(tiles, axis=1) for tiles in rows.values()])


def _for_stages(kind: LayerType, pixels: Pixels, plan: WindowPlan, value_scale: ValueScale) -> Pixels:
    """Convert from the scan's units and coordinates. Values that are not numbers get a rough guess."""
    pixels = marked(pixels) if pixels.dtype == bool else pixels
    if kind.units == "position":
        places = pixels.astype(np.int64) // plan.key.scale - plan.rect[:2]
        return np.where(((places >= 0) & (places < plan.rect.shape)).all(axis=2, keepdims=True), places, -1)
    if kind.units == "none":
        return pixels
    values = value_scale.to_stage(pixels) if kind.units == "scan" else pixels / value_scale.white**2
    values = np.ascontiguousarray(values, np.float32)
    if (missing := np.asarray(~np.isfinite(values).all(axis=2))).any():
        fill_roughly(values, missing)
    return values
