"""This stage divides a stain out of the picture."""

from dataclasses import dataclass

import numpy as np

from scanmend.stages.prepare.damaged import scaled
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window

LEAST_LIGHT = 0.01  # a stain that lets less through is lifted only this far


@dataclass(frozen=True, kw_only=True)
class StainRemoval(Stage):
    """Divide the scan's own values under the mask by a stain, so that the picture beneath it keeps its detail.

    It needs ``stain``, the share of the light that the stain lets through in each channel, and gives ``restored``. It
    reads the values under the mask.

    Examples
    --------
    A stain that you know, such as one that you corrected, can be given as a layer:

    >>> import numpy as np
    >>> from scanmend import Pipeline, stages
    >>> mask = np.pad(np.ones((8, 8), bool), 12)
    >>> stain = np.where(mask, 0.5, 1)
    >>> layers = Pipeline(stages.StainRemoval()).apply(np.uint8(200 * stain), mask, layers={"stain": stain})
    >>> int(layers.restored[16, 16])
    200
    """

    needs = ("stain",)
    gives = ("restored",)
    reads_damage = True
    refines_coarse_fill = True

    def run(self, window: Window) -> Layers:
        return {"restored": scaled(window["damaged"], 1 / np.maximum(window["stain"], LEAST_LIGHT))}
