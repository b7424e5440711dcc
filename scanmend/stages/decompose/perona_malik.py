"""Perona–Malik decomposition."""

import math
from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.decompose.split import split
from scanmend.stages.numerics.jit import kernel
from scanmend.stages.stage import Stage, positive
from scanmend.stages.window import Layers, Window

MAX_STEP = 0.2  # explicit steps are stable up to 0.25


@dataclass(frozen=True, kw_only=True)
class PeronaMalik(Stage):
    """Split an image into structure and texture by edge-stopping diffusion (Grossauer §2.1).

    Evolves du/dt = div(d(|∇u|)∇u) with d(s) = 1 / (1 + s²/edge²), one diffusivity for all channels.
    No flux crosses into the damage. Noise counts as texture.
    """

    edge: float = positive(0.04)  # λ: contrast that diffusion does not cross, as a share of white
    time: float = positive(4.0)

    needs = ("image",)
    gives = ("structure", "texture")

    def run(self, window: Window) -> Layers:
        steps = math.ceil(self.time / MAX_STEP)
        planes = np.moveaxis(window["image"], 2, 0).copy()
        _evolve(planes, window.known, float(self.edge), self.time / steps, steps)
        return split(window, np.moveaxis(planes, 0, 2).copy())


@kernel
def _evolve(planes: Floats, known: Flags, edge: float, step: float, steps: int) -> None:
    channels, height, width = planes.shape
    scale, rate = np.float32(1 / (channels * edge * edge)), np.float32(step)
    east, south = np.empty(width, np.float32), np.empty(width, np.float32)
    flux_x, flux_y = np.zeros(width + 1, np.float32), np.zeros((channels, width), np.float32)
    for _ in range(steps):
        for y in range(height):
            below = min(y + 1, height - 1)  # the last row is its own neighbour, so nothing flows out
            for x in range(width):
                east[x], south[x] = 0, 0
            for c in range(channels):
                row, after, under = planes[c, y], planes[c, y, 1:], planes[c, below]
                for x in range(width - 1):
                    east[x] += (after[x] - row[x]) ** 2
                for x in range(width):
                    south[x] += (under[x] - row[x]) ** 2
            here, beside, beneath = known[y], known[y, 1:], known[below]
            for x in range(width - 1):
                east[x] = np.float32(here[x] & beside[x]) * rate / (np.float32(1) + scale * east[x])
            for x in range(width):
                south[x] = np.float32(here[x] & beneath[x]) * rate / (np.float32(1) + scale * south[x])
            for c in range(channels):
                row, after, under = planes[c, y], planes[c, y, 1:], planes[c, below]
                from_right, to_above = flux_x[1:], flux_y[c]
                for x in range(width - 1):
                    from_right[x] = east[x] * (after[x] - row[x])
                for x in range(width):
                    from_below = south[x] * (under[x] - row[x])
                    row[x] += from_right[x] - flux_x[x] + from_below - to_above[x]
                    to_above[x] = from_below
