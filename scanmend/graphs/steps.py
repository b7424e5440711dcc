"""What the tasks of one window do: load it, run a stage on it, and take its fill out."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.errors import InputError
from scanmend.graphs.plan import Site
from scanmend.graphs.survey import CELL
from scanmend.rect import Rect
from scanmend.stages.numerics.onion import guess
from scanmend.stages.stage import Stage
from scanmend.stages.window import Window


class Settings(NamedTuple):
    """How one application of a pipeline reads its inputs."""

    seed: int
    colours: tuple[int, ...]  # the channels to restore; the others are kept
    alpha: int | None  # the channel that is 0 where the scan is transparent
    soft: bool  # grey mask values blend


class Fill(NamedTuple):
    """New values, in the scan's dtype, for some pixels of the scan."""

    ys: Ints
    xs: Ints
    values: Pixels  # (pixel, colour channel)

    def within(self, rect: Rect) -> "Fill":
        """The part inside a rectangle, in that rectangle's coordinates."""
        inside = (self.ys >= rect.top) & (self.ys < rect.bottom) & (self.xs >= rect.left) & (self.xs < rect.right)
        return Fill(self.ys[inside] - rect.top, self.xs[inside] - rect.left, self.values[inside])


@dataclass(frozen=True, eq=False)
class Scale:
    """Between a scan's own values and the float32 values of stages.

    White is the first power of two that holds every known value of the window. That needs no pass over the scan,
    and treats 8-bit, 16-bit, 12-bit in 16 and floats of any range alike.
    """

    white: float
    low: Pixels  # the range of each channel's known values, which no fill leaves
    high: Pixels

    @classmethod
    def of(cls, pixels: Pixels) -> "Scale":
        # Reducing whole rows first is many times faster than reducing over both axes at once.
        low, high = pixels.min(axis=0).min(axis=0), pixels.max(axis=0).max(axis=0)
        largest = max(-float(low.min()), float(high.max()))
        return cls(2.0 ** min(max(math.ceil(math.log2(largest)), -126), 1023) if largest else 1.0, low, high)

    def to_stage(self, pixels: Pixels) -> Floats:
        exact = np.float64 if pixels.dtype == np.float64 else np.float32
        return np.multiply(pixels, 1 / self.white, dtype=exact).astype(np.float32, copy=False)

    def from_stage(self, values: Floats) -> Pixels:
        """Still float64, so that blending rounds only once."""
        return np.asarray(np.clip(values.astype(np.float64) * self.white, self.low, self.high))


@dataclass(frozen=True, eq=False)
class Job:
    """A window on its way through the stages."""

    window: Window
    rect: Rect
    scale: Scale
    owned: tuple[Ints, Ints]  # (ys, xs) in the window
    original: Pixels  # at the owned pixels
    opacity: Floats | None  # of a soft mask at the owned pixels

    def __sizeof__(self) -> int:  # a cluster moves and spills tasks by this
        return sum(layer.nbytes for layer in self.window.layers.values())


def load(
    site: Site, settings: Settings, pixels: Pixels, mask: Pixels, exclude: Pixels | None, fills: Sequence[Fill]
) -> Job:
    """Make the window that the stages see. No value under the mask gets into it."""
    damage = marked(mask)
    colours, unknown = usable(pixels, settings)
    unknown |= damage
    source = ~unknown if exclude is None else ~(unknown | marked(exclude))
    ys, xs = np.divmod(
        np.flatnonzero(damage & in_cells(site.owned, site.rect)).astype(np.int32), np.int32(mask.shape[1])
    )
    original = colours[ys, xs]
    for fill in fills:
        seen = fill.within(site.rect)
        colours[seen.ys, seen.xs], unknown[seen.ys, seen.xs] = seen.values, False
    image, scale = to_stage(colours, unknown)
    # Other windows' damage keeps its rough guess, and counts as known but not as a source.
    hole = unknown & in_cells(site.worked, site.rect)
    seed = int(np.random.SeedSequence([settings.seed, *site.tile]).generate_state(1)[0])
    opacity = opacity_of(mask[ys, xs]) if settings.soft else None
    return Job(Window({"image": image}, hole, source, seed), site.rect, scale, (ys, xs), original, opacity)


def usable(pixels: Pixels, settings: Settings) -> tuple[Pixels, Flags]:
    """A copy of the colour channels, and where they say nothing: transparent or not a number."""
    every = len(settings.colours) == pixels.shape[2]
    colours = pixels.copy() if every else np.ascontiguousarray(pixels[..., list(settings.colours)])
    unknown = np.zeros(pixels.shape[:2], bool)
    if settings.alpha is not None:
        unknown |= pixels[..., settings.alpha] == 0
    if colours.dtype.kind == "f" and not (finite := np.isfinite(colours)).all():
        unknown |= ~finite.all(axis=2)
    return (marked(colours) if colours.dtype == bool else colours), unknown


def to_stage(colours: Pixels, unknown: Flags) -> tuple[Floats, Scale]:
    """Scale the colours, which are overwritten, and put a rough guess where they are unknown."""
    flat = colours.reshape(unknown.size, -1)
    flat[np.flatnonzero(unknown)] = 0 if unknown.all() else flat[unknown.argmin()]
    scale = Scale.of(colours)
    image = scale.to_stage(colours)
    guess(image, unknown)
    return image, scale


def run_stage(stage: Stage, job: Job) -> Job:
    window = job.window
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
    ys, xs = job.owned
    values = job.window[layer][ys, xs]
    if not np.isfinite(values).all():
        raise InputError(
            f"the pipeline left values that are not numbers in {layer!r}, near y={job.rect.top}, x={job.rect.left}"
        )
    return Fill(ys + job.rect.top, xs + job.rect.left, blended(job.scale.from_stage(values), job.original, job.opacity))


def blended(values: Pixels, original: Pixels, opacity: Floats | None) -> Pixels:
    """m·values + (1 − m)·original (Grossauer §2.6), in the original's dtype."""
    if opacity is not None:
        partial = (opacity < 1) & np.isfinite(original).all(axis=1)
        values[partial] += (1 - opacity[partial, None]) * (original[partial] - values[partial])
    if original.dtype.kind in "iu" and original.itemsize == 8:
        values = np.minimum(values, np.nextafter(float(np.iinfo(original.dtype).max), 0))  # the maximum rounds up
    return np.asarray(values if original.dtype.kind == "f" else np.rint(values), original.dtype)


def marked(mask: Pixels) -> Flags:
    """Non-zero as proper booleans. Pillow's hold the byte 255, which compiled code misreads."""
    return np.not_equal(mask.view(np.uint8) if mask.dtype == bool else mask, 0, order="C")


def opacity_of(mask: Pixels) -> Floats:
    full = np.iinfo(mask.dtype).max if mask.dtype.kind in "iu" else 1
    return np.asarray(np.nan_to_num(np.clip(mask / full, 0, 1), nan=1), np.float32)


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
