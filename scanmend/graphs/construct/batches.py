"""This module makes the graph for saving, in which the steps of neighbouring windows are fused into one task."""

import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend.engine import parts
from scanmend.engine.sources import is_stored
from scanmend.graphs.construct.work import Work
from scanmend.graphs.plan.damage_map import CELL
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks.batch import Batch, RestoredBlock, fill_batch
from scanmend.rect import Rect

MOST_DAMAGE = 500_000  # pixels in one batch, which take some seconds to fill


@dataclass(frozen=True, eq=False)
class BatchedWork:
    """This is the block source of the layer `restored`."""

    work: Work

    @property
    def arrays(self) -> Sequence[da.Array]:
        return self.work.inputs.arrays

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        work = self.work
        name = f"windows-{uuid.uuid4().hex}"
        plans = work.plan.windows(Rect.around(rects))
        delivering = self._delivering(plans, rects)
        needed = _with_earlier(plans, [key for keys in delivering for key in keys])
        batches = _batched(needed, self._tiles_across_batch())
        numbers = {plan.key: number for number, batch in enumerate(batches) for plan in batch}

        def fills_of(keys: Sequence[WindowKey], without: int | None = None) -> List:
            return List(*(TaskRef((name, number)) for number in sorted({numbers[key] for key in keys} - {without})))

        kinds = {batch[0].key.refined for batch in batches}
        steps = {refined: DataNode((f"stages-{name}", int(refined)), work.steps[refined]) for refined in kinds}
        tasks: list[Any] = list(steps.values())
        for number, batch in enumerate(batches):
            windows = [work.with_references(plan, plans) for plan in batch]
            earlier = fills_of([key for plan in batch for key in plan.waits_for], without=number)
            own_steps = steps[batch[0].key.refined].ref()
            tasks.append(
                Task((name, number), fill_batch, own_steps, Batch(windows), work.rasters_for(windows), earlier)
            )
        colours = work.inputs.settings.colours
        return tasks, [
            Task(None, RestoredBlock, work.inputs.scan.raster(rect), colours, rect, fills_of(keys))
            for rect, keys in zip(rects, delivering, strict=True)
        ]

    def _tiles_across_batch(self) -> int:
        """Make a batch as wide as a block, unless its inputs are chunks, which stay in memory until it is done."""
        tile = self.work.plan.planner.side * CELL
        return max(parts.block_side(self.work.inputs.whole.shape) // tile, 1) if is_stored(self.arrays) else 1

    def _delivering(self, plans: Plans, rects: Sequence[Rect]) -> list[list[WindowKey]]:
        """List the windows that deliver pixels to each rectangle, which is made of whole chunks."""
        scan = self.work.inputs.scan
        found: list[list[WindowKey]] = [[] for _ in rects]
        by_chunk = {index: keys for rect, keys in zip(rects, found, strict=True) for index, _ in scan.touching(rect)}
        for key, plan in plans.items():
            for index, _ in scan.touching(plan.extent) if key.scale == 1 else ():
                if index in by_chunk:
                    by_chunk[index].append(key)
        return found


def _batched(plans: Sequence[WindowPlan], side: int) -> list[list[WindowPlan]]:
    """Group the windows of one kind that lie in one block of `side` tiles. Each must follow those that it waits for.

    A window that waits for one in another block goes into a later batch than that, so batches never wait in a circle.
    """
    places: dict[WindowKey, tuple[tuple[int, ...], int]] = {}  # the block of each window, and its turn there
    groups: dict[Any, list[list[WindowPlan]]] = defaultdict(lambda: [[]])
    damage: dict[Any, int] = defaultdict(int)  # in the last batch of each group
    for plan in plans:
        block = plan.key.scale, plan.key.refined, plan.key.row // side, plan.key.column // side
        before = (places[key] for key in plan.waits_for)
        place = places[plan.key] = block, max((turn + (other != block) for other, turn in before), default=0)
        if damage[place] >= MOST_DAMAGE:
            groups[place].append([])
            damage[place] = 0
        groups[place][-1].append(plan)
        damage[place] += plan.damage
    return [batch for place in sorted(groups) for batch in groups[place]]


def _with_earlier(plans: Plans, wanted: Sequence[WindowKey]) -> list[WindowPlan]:
    """Return the wanted windows and all that they wait for, in the order of `plans`."""
    needed = set(wanted)
    for key in reversed(list(plans)):
        if key in needed:
            needed.update(plans[key].waits_for)
    return [plan for key, plan in plans.items() if key in needed]
