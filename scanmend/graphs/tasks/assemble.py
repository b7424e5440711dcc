"""This module lays the results of windows over one chunk of the scan."""

from collections.abc import Sequence

import numpy as np

from scanmend.arrays import Pixels
from scanmend.graphs.tasks.state import WindowState
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType
from scanmend.stages.prepare.fill import IN_DONOR, Fill


def paste_fills(chunk: Pixels, rect: Rect, colours: tuple[int, ...], fills: Sequence[Fill]) -> Pixels:
    result = chunk.copy()
    for fill in fills:
        ys, xs, values, _ = fill.within(rect)
        if len(colours) == result.shape[2]:
            result[ys, xs] = values
        else:
            result[ys[:, None], xs[:, None], list(colours)] = values
    return result


def paste_layer(
    name: str,
    kind: LayerType,
    rect: Rect,
    colours: tuple[int, ...],
    chunk: Pixels | None,
    states: Sequence[WindowState],
) -> Pixels:
    """Make a chunk of an intermediate layer. Where windows overlap, a damaged pixel shows its owner's."""
    if chunk is None:
        result = np.full(kind.shape(rect.shape, len(colours)), kind.outside, kind.dtype)
    else:
        result = chunk[..., list(colours)].astype(kind.dtype)
    layers = [_in_scan_units(name, kind, state) for state in states]
    for state, layer in zip(states, layers, strict=True):
        both = state.rect & rect
        result[both.within(rect)] = layer[both.within(state.rect)]
    for state, layer in zip(states, layers, strict=True):
        ys, xs = state.owned[:2]
        owned = Fill(ys + state.rect.top, xs + state.rect.left, layer[ys, xs]).within(rect)
        result[owned.ys, owned.xs] = owned.values
    return result


def series_of(name: str, kind: LayerType, state: WindowState) -> Pixels:
    """Return a window's series, padded with zeros since a stage may stop early."""
    series = _in_scan_units(name, kind, state)[: kind.length]
    return np.pad(series, (0, (kind.length or 0) - len(series)))


def _in_scan_units(name: str, kind: LayerType, state: WindowState) -> Pixels:
    layer = state.window[name]
    white = state.value_scale.white
    if kind.units == "position":
        places = state.in_scan(layer)
        return np.where(places[..., :1] < IN_DONOR, places, -1)
    if kind.units == "scan":
        return state.value_scale.expanded(layer)
    return layer if kind.units == "none" else layer * white * white
