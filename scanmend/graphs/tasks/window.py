"""What the tasks of one window do: begin it, run a stage on it, and take its fill out."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels, marked
from scanmend.engine import software
from scanmend.errors import InputError
from scanmend.graphs.plan.damage_map import CELL
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.values import ValueScale, blended, opacity_of
from scanmend.graphs.tasks.view import Region, View
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType
from scanmend.stages.stage import Stage
from scanmend.stages.window import Window

# A place in the donor has this added to its y, and a pixel that was taken from where the donor lies over it has
# REGISTERED for its source.
IN_DONOR, REGISTERED = 96 * 2**23, -2


class Fill(NamedTuple):
    """New values, in the scan's dtype, for some pixels of the scan."""

    ys: Ints
    xs: Ints
    values: Pixels  # (pixel, colour channel)
    sources: Ints | None = None  # (pixel, 2); only on a reduced scan, whose values are floats

    def within(self, rect: Rect) -> "Fill":
        """The part inside a rectangle, in that rectangle's coordinates."""
        inside = (self.ys >= rect.top) & (self.ys < rect.bottom) & (self.xs >= rect.left) & (self.xs < rect.right)
        at = slice(None) if inside.all() else np.flatnonzero(inside)
        sources = None if self.sources is None else self.sources[at]
        return Fill(self.ys[at] - rect.top, self.xs[at] - rect.left, self.values[at], sources)


class OwnedPixels(NamedTuple):
    """The pixels that a window owns."""

    ys: Ints  # in the window
    xs: Ints
    original: Pixels
    opacity: Floats | None  # of a soft mask
    final: bool  # at the scan's own scale
    palette: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class WindowState:
    """A window on its way through the stages."""

    window: Window
    rect: Rect
    scale: ValueScale
    owned: OwnedPixels
    places: Ints | None = None  # for a mosaic, the (y, x) in the scan of each of its pixels
    registered: Flags | None = None  # the pixels that were taken from where the donor lies over them

    def in_scan(self, positions: Ints) -> Ints:
        """From (y, x) in the window, along the last axis. A negative position is none."""
        if self.places is None:
            return np.where(positions >= 0, positions + np.array(self.rect[:2], np.int32), -1)
        ys, xs = (positions[..., axis].astype(int).clip(0, self.places.shape[axis] - 1) for axis in (0, 1))
        return np.where(positions >= 0, self.places[ys, xs], -1)

    def __sizeof__(self) -> int:  # a cluster moves and spills tasks by this
        return sum(layer.nbytes for layer in self.window.layers.values())


def begin(plan: WindowPlan, view: View, fills: Sequence[Fill]) -> tuple[Region, Flags, OwnedPixels, int]:
    """The window's pixels with its neighbours' fills, its hole, what it must deliver, and its seed."""
    software.check_signature(view.settings.signature)
    region, final = view.read(plan.rect, plan.key.scale), plan.key.scale == 1
    indices = np.flatnonzero(marked(region.mask) & in_cells(plan.owned, plan.rect)).astype(np.int32)
    ys, xs = np.divmod(indices, np.int32(plan.rect.shape[1]))
    opacity = opacity_of(region.mask[ys, xs]) if view.settings.soft and final else None
    owned = OwnedPixels(ys, xs, _at(region.colours, ys, xs), opacity, final, view.settings.palette)
    for fill in fills:
        seen = fill.within(plan.rect)
        region.colours[seen.ys, seen.xs], region.unknown[seen.ys, seen.xs] = seen.values, False
    # Other windows' damage gets a rough guess, and counts as known but not as a source.
    hole = region.unknown & in_cells(plan.worked, plan.rect)
    seed = np.random.SeedSequence([view.settings.seed, *plan.key]).generate_state(1)[0]
    return region, hole, owned, int(seed)


def run_stage(stage: Stage, types: Mapping[str, LayerType], state: WindowState) -> WindowState:
    window = state.window
    if not window.hole.any():  # on a reduced scan, damage can vanish
        return state
    # Copies would cost as much as some stages do, so a stage that writes to a shared layer is caught afterwards.
    before = [_sample(window, array) for array in (*window.layers.values(), window.hole)]
    given = stage.run(window)
    name = type(stage).__name__
    if before != [_sample(window, array) for array in (*window.layers.values(), window.hole)]:
        raise InputError(f"stage {name} wrote to a layer of its window; it must change a copy")
    if missing := [layer for layer in stage.gives if layer not in (given or ())]:
        raise InputError(f"stage {name} did not return the layer {missing[0]!r} that it gives")
    layers = {
        layer: _conformed(name, layer, types.get(layer, LayerType()), given[layer], window) for layer in stage.gives
    }
    return dataclasses.replace(state, window=dataclasses.replace(window, layers={**window.layers, **layers}))


def finish(layer: str, state: WindowState) -> Fill:
    ys, xs, original, opacity, final, palette = state.owned
    values = _at(state.window[layer if len(ys) else "image"], ys, xs)
    if not np.isfinite(values).all():
        raise InputError(f"the pipeline left values that are not numbers in {layer!r}")
    values = blended(state.scale.from_stage(values), original, opacity)
    if final and palette:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        values = np.array(palette, values.dtype)[KDTree(palette).query(values)[1]]
    return Fill(ys + state.rect.top, xs + state.rect.left, values, None if final else _sources_in_scan(state))


def _sources_in_scan(state: WindowState) -> Ints:
    ys, xs = state.owned[:2]
    sources: Ints = np.full((len(ys), 2), -1, np.int32)
    if "sources" in state.window:
        sources = state.in_scan(state.window["sources"][ys, xs])
    return sources if state.registered is None else np.where(state.registered[ys, xs, None], REGISTERED, sources)


def _at(pixels: Pixels, ys: Ints, xs: Ints) -> Pixels:
    """`pixels[ys, xs]`, in a fraction of the time."""
    return pixels.reshape(-1, *pixels.shape[2:]).take(ys * np.int64(pixels.shape[1]) + xs, axis=0)


def in_cells(cells: Flags, rect: Rect) -> Flags:
    """Flags for each cell of a rectangle as flags for each pixel."""
    return cells.repeat(CELL, axis=1).repeat(CELL, axis=0)[: rect.shape[0], : rect.shape[1]]


def _sample(window: Window, array: Pixels) -> bytes:
    """Some bytes of an array that almost any write changes: one row through the hole."""
    row = int(window.hole.argmax()) // window.hole.shape[1]
    return array[row : row + 1].tobytes()


def _conformed(stage: str, layer: str, kind: LayerType, array: Pixels, window: Window) -> Pixels:
    array, plane = np.asarray(array), window.hole.shape
    if kind.length is not None:
        return array.astype(kind.dtype).ravel()
    shape = kind.shape(plane, window["image"].shape[2])
    if array.shape == plane and kind.channels is None:
        array = np.broadcast_to(array[..., None], shape).copy()
    if array.shape != shape:
        raise InputError(f"stage {stage} gave {layer!r} with shape {array.shape}, where {shape} is needed")
    return np.require(array, kind.dtype, ["C", "W"])
