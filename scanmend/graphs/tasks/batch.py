"""Filling several windows in one task, and laying their fills over the scan."""

import pickle
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks import window
from scanmend.graphs.tasks.assemble import paste_fills
from scanmend.graphs.tasks.chain import Chain
from scanmend.graphs.tasks.loading import load
from scanmend.graphs.tasks.reference import WindowReferences
from scanmend.graphs.tasks.view import View
from scanmend.graphs.tasks.window import Fill
from scanmend.rect import Rect


class Placed(NamedTuple):
    extent: Rect
    fill: Fill


Batch = dict[WindowKey, Placed]


class PackedPlans:
    """A cluster's scheduler unpickles and pickles every task. These pass through it as one string of bytes."""

    def __init__(self, plans: Sequence[WindowPlan] | bytes) -> None:
        self.plans = plans

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedPlans, (self.plans if isinstance(self.plans, bytes) else pickle.dumps(self.plans),)

    def unpacked(self) -> Sequence[WindowPlan]:
        return pickle.loads(self.plans) if isinstance(self.plans, bytes) else self.plans


def fill_batch(
    chain: Chain,
    packed: PackedPlans,
    view: View,
    references: Sequence[WindowReferences] | None,
    earlier: Iterable[Batch],
) -> Batch:
    """A window may wait for those before it, and for those of the `earlier` batches."""
    plans, known = packed.unpacked(), {key: placed for batch in earlier for key, placed in batch.items()}
    for number, plan in enumerate(plans):
        after, coarser = ([known[key].fill for key in keys] for keys in (plan.after, plan.coarser))
        own = view._replace(limits=plan.reads() & view.limits)
        state = load(plan, own, after, coarser, chain.textured, references[number] if references else None)
        for stage in chain.stages:
            state = window.run_stage(stage, chain.types, state)
        known[plan.key] = Placed(plan.extent, window.finish(chain.result, state))
    return {plan.key: known[plan.key] for plan in plans}


class Restored(Raster):
    """A block of the scan with the fills that touch it."""

    def __init__(self, scan: Raster, colours: tuple[int, ...], block: Rect, batches: Iterable[Batch]) -> None:
        self.scan, self.colours = scan, colours
        self.placed = [each for batch in batches for each in batch.values() if each.extent.overlaps(block)]

    def read(self, rect: Rect) -> Pixels:
        pixels, fills = self.scan.read(rect), self._fills(rect)
        return paste_fills(pixels, rect, self.colours, fills) if fills else pixels

    def origin(self, rect: Rect) -> Raster:
        return self if self._fills(rect) else self.scan

    def _fills(self, rect: Rect) -> list[Fill]:
        return [fill for extent, fill in self.placed if extent.overlaps(rect)]
