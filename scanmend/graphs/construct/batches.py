"""The graph by which some blocks of a scan are saved: one task for each batch of neighbouring windows."""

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
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks.batch import PackedPlans, Restored, fill_batch
from scanmend.rect import Rect

MOST_DAMAGE = 500_000  # pixels in one batch, which take some seconds to fill


@dataclass(frozen=True, eq=False)
class Batches:
    """The `Source` of the layer `restored`."""

    work: Work

    @property
    def arrays(self) -> Sequence[da.Array]:
        return self.work.arrays

    def blocks(self, rects: Sequence[Rect]) -> tuple[list[Any], list[Any]]:
        work, name = self.work, f"windows-{uuid.uuid4().hex}"
        scan, plans = work.scan.chunked[0], work.plan.windows(Rect.around(rects))
        # Each chunk of another Dask array would stay in memory until the whole batch is done.
        side = parts.block_side(scan.array.shape) // work.tile if is_stored(self.arrays) else 1
        touching = self._touching(plans, rects)
        batches = batched(_with_earlier(plans, [key for keys in touching for key in keys]), max(side, 1))
        numbers = {plan.key: number for number, batch in enumerate(batches) for plan in batch}

        def refer(keys: Sequence[WindowKey], but: int | None = None) -> List:
            return List(*(TaskRef((name, number)) for number in sorted({numbers[key] for key in keys} - {but})))

        kinds = {batch[0].key.refined for batch in batches}
        tasks: list[Any] = [DataNode((f"stages-{name}", int(each)), work.chains[each]) for each in kinds]
        for number, batch in enumerate(batches):
            chain = TaskRef((f"stages-{name}", int(batch[0].key.refined)))
            view = work.scan.view(Rect.around(plan.reads() for plan in batch))
            references = work.survey and List(*(work.references_of(plan, plans) for plan in batch))
            earlier = refer([key for plan in batch for key in (*plan.after, *plan.coarser)], but=number)
            tasks.append(Task((name, number), fill_batch, chain, PackedPlans(batch), view, references, earlier))
        colours = work.scan.settings.colours
        return tasks, [
            Task(None, Restored, scan.raster(rect), colours, rect, refer(keys))
            for rect, keys in zip(rects, touching, strict=True)
        ]

    def _touching(self, plans: Plans, rects: Sequence[Rect]) -> list[list[WindowKey]]:
        """For each rectangle, which is made of whole chunks, the windows that deliver to it."""
        scan, touching = self.work.scan.chunked[0], [list[WindowKey]() for _ in rects]
        by_chunk = {index: keys for rect, keys in zip(rects, touching, strict=True) for index, _ in scan.touching(rect)}
        for key, plan in plans.items():
            for index, _ in scan.touching(plan.extent) if key.scale == 1 else ():
                if index in by_chunk:
                    by_chunk[index].append(key)
        return touching


def batched(plans: Sequence[WindowPlan], side: int) -> list[list[WindowPlan]]:
    """Windows of one kind in one square of `side` tiles. Each must come after those that it depends on.

    A window that waits for one in another square goes into a later batch than that, so batches never wait in a circle.
    """
    places: dict[WindowKey, tuple[tuple[int, ...], int]] = {}  # the square of each, and its turn there
    groups: dict[Any, list[list[WindowPlan]]] = defaultdict(lambda: [[]])
    damage: dict[Any, int] = defaultdict(int)  # in the last batch of each group
    for plan in plans:
        square = plan.key.scale, plan.key.refined, plan.key.row // side, plan.key.column // side
        before = (places[key] for key in (*plan.after, *plan.coarser))
        place = places[plan.key] = square, max((turn + (other != square) for other, turn in before), default=0)
        if damage[place] >= MOST_DAMAGE:
            groups[place].append([])
            damage[place] = 0
        groups[place][-1].append(plan)
        damage[place] += plan.damage
    return [batch for place in sorted(groups) for batch in groups[place]]


def _with_earlier(plans: Plans, wanted: Sequence[WindowKey]) -> list[WindowPlan]:
    needed = set(wanted)
    for key in reversed(list(plans)):
        if key in needed:
            needed.update(plans[key].after, plans[key].coarser)
    return [plan for key, plan in plans.items() if key in needed]
