"""What the tasks of one window do: load it, run a stage on it, and take its fill out."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.errors import InputError
from scanmend.graphs.plan import Site
from scanmend.graphs.survey import CELL
from scanmend.graphs.values import Scale, blended, opacity_of, to_stage
from scanmend.graphs.view import Piece, View, marked
from scanmend.rect import Rect
from scanmend.stages.stage import Stage
from scanmend.stages.window import Window


class Fill(NamedTuple):
    """New values, in the scan's dtype, for some pixels of the scan."""

    ys: Ints
    xs: Ints
    values: Pixels  # (pixel, colour channel)
    sources: Ints | None = None  # (pixel, 2); only on a reduced scan, whose values are floats

    def within(self, rect: Rect) -> "Fill":
        """The part inside a rectangle, in that rectangle's coordinates."""
        inside = (self.ys >= rect.top) & (self.ys < rect.bottom) & (self.xs >= rect.left) & (self.xs < rect.right)
        sources = None if self.sources is None else self.sources[inside]
        return Fill(self.ys[inside] - rect.top, self.xs[inside] - rect.left, self.values[inside], sources)


class Delivery(NamedTuple):
    """The pixels that a window owns."""

    ys: Ints  # in the window
    xs: Ints
    original: Pixels
    opacity: Floats | None  # of a soft mask
    final: bool  # at the scan's own scale
    palette: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Job:
    """A window on its way through the stages."""

    window: Window
    rect: Rect
    scale: Scale
    delivery: Delivery
    places: Ints | None = None  # for a mosaic, the (y, x) in the scan of each of its pixels

    def __sizeof__(self) -> int:  # a cluster moves and spills tasks by this
        return sum(layer.nbytes for layer in self.window.layers.values())


def load(site: Site, view: View, fills: Sequence[Fill]) -> Job:
    """Make the window that the stages see. No value under the mask gets into it."""
    piece, hole, delivery, seed = begin(site, view, fills)
    image, scale = to_stage(piece.colours, piece.unknown)
    return Job(Window({"image": image}, hole, piece.source, seed), site.rect, scale, delivery)


def begin(site: Site, view: View, fills: Sequence[Fill]) -> tuple[Piece, Flags, Delivery, int]:
    """The site's pixels with its neighbours' fills, its hole, what it must deliver, and its seed."""
    piece, final = view.read(site.rect, site.place.scale), site.place.scale == 1
    owned = np.flatnonzero(marked(piece.mask) & in_cells(site.owned, site.rect)).astype(np.int32)
    ys, xs = np.divmod(owned, np.int32(site.rect.shape[1]))
    opacity = opacity_of(piece.mask[ys, xs]) if view.settings.soft and final else None
    delivery = Delivery(ys, xs, piece.colours[ys, xs], opacity, final, view.settings.palette)
    for fill in fills:
        seen = fill.within(site.rect)
        piece.colours[seen.ys, seen.xs], piece.unknown[seen.ys, seen.xs] = seen.values, False
    # Other windows' damage gets a rough guess, and counts as known but not as a source.
    hole = piece.unknown & in_cells(site.worked, site.rect)
    seed = np.random.SeedSequence([view.settings.seed, *site.place]).generate_state(1)[0]
    return piece, hole, delivery, int(seed)


def run_stage(stage: Stage, job: Job) -> Job:
    window = job.window
    if not window.hole.any():  # on a reduced scan, damage can vanish
        return job
    # Copies would cost as much as some stages do, so a stage that writes to a shared layer is caught afterwards.
    before = [_sample(window, array) for array in (*window.layers.values(), window.hole)]
    given = stage.run(window)
    name = type(stage).__name__
    if before != [_sample(window, array) for array in (*window.layers.values(), window.hole)]:
        raise InputError(f"stage {name} wrote to a layer of its window; it must change a copy")
    if missing := [layer for layer in stage.gives if layer not in (given or ())]:
        raise InputError(f"stage {name} did not return the layer {missing[0]!r} that it gives")
    layers = {layer: _conformed(name, layer, given[layer], window) for layer in stage.gives}
    return dataclasses.replace(job, window=dataclasses.replace(window, layers={**window.layers, **layers}))


def finish(layer: str, job: Job) -> Fill:
    ys, xs, original, opacity, final, palette = job.delivery
    values = job.window[layer if len(ys) else "image"][ys, xs]
    if not np.isfinite(values).all():
        raise InputError(f"the pipeline left values that are not numbers in {layer!r}")
    values = blended(job.scale.from_stage(values), original, opacity)
    if final and palette:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        values = np.array(palette, values.dtype)[KDTree(palette).query(values)[1]]
    return Fill(ys + job.rect.top, xs + job.rect.left, values, None if final else _sources_in_scan(job))


def _sources_in_scan(job: Job) -> Ints:
    ys, xs = job.delivery[:2]
    if "sources" not in job.window:
        return np.full((len(ys), 2), -1, np.int32)
    local = job.window["sources"][ys, xs]
    found = local + job.rect[:2] if job.places is None else job.places[local[:, 0], local[:, 1]]
    return np.where(local >= 0, found, -1)


def in_cells(cells: Flags, rect: Rect) -> Flags:
    """Flags for each cell of a rectangle as flags for each pixel."""
    return cells.repeat(CELL, axis=1).repeat(CELL, axis=0)[: rect.shape[0], : rect.shape[1]]


def _sample(window: Window, array: Pixels) -> bytes:
    """Some bytes of an array that almost any write changes: one row through the hole."""
    row = int(window.hole.argmax()) // window.hole.shape[1]
    return array[row : row + 1].tobytes()


def _conformed(stage: str, layer: str, array: Pixels, window: Window) -> Pixels:
    array, plane = np.asarray(array), window.hole.shape
    if layer == "energy":
        return array.astype(np.float64).ravel()
    shape = {"segments": plane, "sources": (*plane, 2)}.get(layer, window["image"].shape)
    if array.shape == plane and layer not in ("segments", "sources"):
        array = np.broadcast_to(array[..., None], shape).copy()
    if array.shape != shape:
        raise InputError(f"stage {stage} gave {layer!r} with shape {array.shape}, where {shape} is needed")
    return np.require(array, np.int32 if layer in ("segments", "sources") else np.float32, ["C", "W"])
