"""This module runs the steps of several windows in one task, and lays their results over a block of the scan."""

import pickle
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.graphs.plan.planner import rank
from scanmend.graphs.plan.reference_plan import WindowReferences
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks.assemble import LayerPiece, paste_fills, paste_layer
from scanmend.graphs.tasks.loading import WindowInputs
from scanmend.graphs.tasks.steps import WindowStep, run_branches
from scanmend.graphs.tasks.view import InputRasters
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType
from scanmend.stages.prepare.fill import Fill

PlannedWindow = tuple[WindowPlan, WindowReferences | None]


class Output(NamedTuple):
    """An output is a layer of one of the pipelines that a batch runs. That of `restored` is the window's fill."""

    pipeline: int
    layer: str = "restored"


BatchWindows = Sequence[tuple[PlannedWindow, Sequence[Output]]]  # each with the outputs that are wanted of it
BatchResults = dict[Output, dict[WindowKey, tuple[Rect, Any]]]  # the extent of each window, and its fill or its piece


class Batch:
    """A batch is the windows of one task.

    A cluster's scheduler unpickles every task, but these pass through it as bytes.
    """

    def __init__(self, windows: BatchWindows | bytes) -> None:
        self.content = windows

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.content if isinstance(self.content, bytes) else pickle.dumps(self.content),)

    def windows(self) -> BatchWindows:
        return pickle.loads(self.content) if isinstance(self.content, bytes) else self.content


def fill_batch(
    steps: Mapping[Output, Sequence[WindowStep]], batch: Batch, rasters: InputRasters, earlier: Sequence[BatchResults]
) -> BatchResults:
    """Fill windows in turn. Each may wait for those before it, and for those of the `earlier` batches."""
    results: BatchResults = {output: {} for output in steps}
    for (plan, references), outputs in batch.windows():
        # A window that sees other windows' fills starts from other pixels in each pipeline.
        starts: dict[int, list[Output]] = {}
        for output in outputs:
            starts.setdefault(output.pipeline if plan.waits_for else 0, []).append(output)
        for pipeline, alike in starts.items():
            known = [each.get(Output(pipeline), {}) for each in (results, *earlier)]
            fills = [next(each[key][1] for each in known if key in each) for key in plan.waits_for]
            inputs = WindowInputs(plan, references, rasters, fills)
            for output, result in run_branches({output: steps[output] for output in alike}, inputs).items():
                results[output][plan.key] = plan.extent, result
    return results


class LayerBlock(Raster):
    """This raster is a block of an intermediate layer."""

    def __init__(
        self,
        scan: Raster | None,
        colours: tuple[int, ...],
        kind: LayerType,
        output: Output,
        batches: Iterable[BatchResults],
    ) -> None:
        self.scan = scan
        self.colours = colours
        self.kind = kind
        self.name = output.layer
        pieces = {key: piece for results in batches for key, (_, piece) in results[output].items()}
        self.pieces: list[LayerPiece] = [pieces[key] for key in sorted(pieces, key=rank)]

    def read(self, rect: Rect) -> Pixels:
        under = self.scan.read(rect) if self.scan else None
        pieces = [piece for piece in self.pieces if piece.rect.overlaps(rect)]
        return paste_layer(self.name, self.kind, rect, self.colours, under, pieces)


class RestoredBlock(Raster):
    """This raster is a block of the scan with the fills that touch it."""

    def __init__(
        self, scan: Raster, colours: tuple[int, ...], block: Rect, output: Output, batches: Iterable[BatchResults]
    ) -> None:
        self.scan = scan
        self.colours = colours
        self.fills = [
            (extent, fill) for results in batches for extent, fill in results[output].values() if extent.overlaps(block)
        ]

    def read(self, rect: Rect) -> Pixels:
        pixels = self.scan.read(rect)
        fills = self._touching(rect)
        return paste_fills(pixels, rect, self.colours, fills) if fills else pixels

    def origin(self, rect: Rect) -> Raster:
        return self if self._touching(rect) else self.scan

    def _touching(self, rect: Rect) -> list[Fill]:
        return [fill for extent, fill in self.fills if extent.overlaps(rect)]
