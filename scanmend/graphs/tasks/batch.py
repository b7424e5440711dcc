"""This module runs the steps of several windows in one task, and lays their fills over a block of the scan."""

import pickle
from collections.abc import Iterable, Sequence
from typing import Any

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.graphs.plan.reference_plan import WindowReferences
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks.assemble import paste_fills
from scanmend.graphs.tasks.loading import WindowInputs
from scanmend.graphs.tasks.steps import WindowStep, run_steps
from scanmend.graphs.tasks.view import InputRasters
from scanmend.rect import Rect
from scanmend.stages.prepare.fill import Fill

PlannedWindow = tuple[WindowPlan, WindowReferences | None]
BatchFills = dict[WindowKey, tuple[Rect, Fill]]  # the extent and the fill of each window


class Batch:
    """A batch is the windows of one task.

    A cluster's scheduler unpickles every task, but these pass through it as bytes.
    """

    def __init__(self, windows: Sequence[PlannedWindow] | bytes) -> None:
        self.content = windows

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.content if isinstance(self.content, bytes) else pickle.dumps(self.content),)

    def windows(self) -> Sequence[PlannedWindow]:
        return pickle.loads(self.content) if isinstance(self.content, bytes) else self.content


def fill_batch(
    steps: Sequence[WindowStep], batch: Batch, rasters: InputRasters, earlier: Iterable[BatchFills]
) -> BatchFills:
    """Fill windows in turn. Each may wait for those before it, and for those of the `earlier` batches."""
    known = {key: fill for fills in earlier for key, (_, fill) in fills.items()}
    result = BatchFills()
    for plan, references in batch.windows():
        inputs = WindowInputs(plan, references, rasters, [known[key] for key in plan.waits_for])
        known[plan.key] = run_steps(steps, inputs)
        result[plan.key] = plan.extent, known[plan.key]
    return result


class RestoredBlock(Raster):
    """This raster is a block of the scan with the fills that touch it."""

    def __init__(self, scan: Raster, colours: tuple[int, ...], block: Rect, batches: Iterable[BatchFills]) -> None:
        self.scan = scan
        self.colours = colours
        self.fills = [(extent, fill) for fills in batches for extent, fill in fills.values() if extent.overlaps(block)]

    def read(self, rect: Rect) -> Pixels:
        pixels = self.scan.read(rect)
        fills = self._touching(rect)
        return paste_fills(pixels, rect, self.colours, fills) if fills else pixels

    def origin(self, rect: Rect) -> Raster:
        return self if self._touching(rect) else self.scan

    def _touching(self, rect: Rect) -> list[Fill]:
        return [fill for extent, fill in self.fills if extent.overlaps(rect)]
