"""This module lays the results of windows over one chunk of the scan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Pixels
from scanmend.graphs.tasks.state import WindowState, pixels_at
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType
from scanmend.stages.prepare.fill import IN_DONOR, Fill


class LayerPiece(NamedTuple):
    """This is what one window gives of an intermediate layer, in the scan's units."""

    rect: Rect
    values: Pixels | None  # of the whole rectangle
    owned: Fill  # the damaged pixels that the window owns

    def __sizeof__(self) -> int:  # a cluster moves and spills tasks by this
        return self.owned.values.nbytes + (0 if self.values is None else self.values.nbytes)


def cut_layer(name: str, kind: LayerType, state: WindowState) -> LayerPiece:
    """Take a layer out of a window, without any mosaic below it."""
    values = np.array(_in_scan_units(name, kind, state)[Rect.of(state.rect.shape).slices])
    return LayerPiece(state.rect, values, _owned(state, pixels_at(values, *state.owned[:2])))


def cut_owned(name: str, kind: LayerType, state: WindowState) -> LayerPiece:
    """Take a layer out of a window in a thick hole, which gives only the pixels that it owns."""
    return cut_layer(name, kind, state)._replace(values=None)


def cut_coarse_fill(kind: LayerType, state: WindowState) -> LayerPiece:
    """Give a layer's values in a thick hole, where its stage does not run at full size.

    A layer that is the scan outside the windows gets the enlarged coarse fill. Any other gets its blank.
    """
    coarse = pixels_at(state.window["image"], *state.owned[:2])
    if kind.outside == "scan":
        values = state.value_scale.expanded(coarse)
    else:
        values = np.full(kind.shape(coarse.shape[:1], coarse.shape[1]), kind.outside, kind.dtype)
    return LayerPiece(state.rect, None, _owned(state, values))


def _owned(state: WindowState, values: Pixels) -> Fill:
    return Fill(state.owned.ys + state.rect.top, state.owned.xs + state.rect.left, values)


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
    pieces: Sequence[LayerPiece],
) -> Pixels:
    """Make a chunk of an intermediate layer. Where windows overlap, a damaged pixel shows its owner's."""
    if chunk is None:
        result = np.full(kind.shape(rect.shape, len(colours)), kind.outside, kind.dtype)
    else:
        result = chunk[..., list(colours)].astype(kind.dtype)
    for piece in pieces:
        if piece.values is not None:
            both = piece.rect & rect
            values = piece.values[both.within(piece.rect)]
            # A misfit lies around the window's own hole, and its zeros must not erase that of a neighbour.
            np.copyto(result[both.within(rect)], values, "unsafe", where=values != 0 if name == "misfit" else True)
    for piece in pieces:
        owned = piece.owned.within(rect)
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
