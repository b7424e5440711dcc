"""The texture stages share this base class and these helpers."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.diffusion import harmonic
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window

MIN_SOURCES = 64  # a search is widened until it has this many source patches to choose from


@dataclass(frozen=True, kw_only=True)
class Synthesis(Stage):
    """This is the base of stages that fill one layer from examples, within `segments` if an earlier stage gave them.

    It also gives `sources`: for each pixel of the hole the (y, x) that it came from, and −1 elsewhere.
    A window with nothing to copy from gets a smooth fill.
    """

    layer: str = "texture"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer,)

    @property
    def gives(self) -> tuple[str, ...]:
        return (self.layer, "sources")

    def run(self, window: Window) -> Layers:
        if window.source.any():
            filled, sources = self.synthesise(window[self.layer], window)
        else:
            filled = harmonic(window[self.layer], window.hole)
            sources = no_sources(window.hole)
        return {self.layer: filled, "sources": sources}

    @abstractmethod
    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        """Return a filled copy of `values`, and its sources. The window has at least one source pixel."""


def no_sources(hole: Flags) -> Ints:
    return np.full((*hole.shape, 2), -1, np.int32)


def segments_of(window: Window) -> Ints:
    """Return the window's segments, or one segment for all of it if no stage gave any."""
    return window["segments"] if "segments" in window else np.ones(window.hole.shape, np.int32)


def patch_centres(source: Flags, radius: int) -> Flags:
    """Return a flag at the centre of each patch that lies wholly in `source`.

    If scattered damage leaves too few of those, only a smaller square at the patch's centre has to lie in `source`.
    """
    excluded = np.pad(~source, 1, constant_values=True)
    for reach in range(radius, 0, -1):
        centres = ~dilate(excluded, reach, reach)[1:-1, 1:-1]
        if np.count_nonzero(centres) >= MIN_SOURCES:
            return centres
    return source.copy()
