"""This module makes the graph for saving, in which the steps of neighbouring windows are fused into one task."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend.engine import parts
from scanmend.engine.sources import JointSource, is_stored
from scanmend.graphs.construct.work import Work
from scanmend.graphs.plan.damage_map import CELL
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks.batch import Batch, LayerBlock, Output, RestoredBlock, fill_batch
from scanmend.rect import Rect

MOST_DAMAGE = 500_000  # pixels in one batch, which take some seconds to fill


@dataclass(frozen=True, eq=False)
class BatchedWork(JointSource):
    """This is the block source of a layer. Layers of works with one start share their batches."""

    work: Work
    layer: str = "restored"
    is_bulky = False

    @property
    def arrays(self) -> Sequence[da.Array]:
        return self.work.inputs.arrays

    @property
    def group(self) -> str:
        return self.work.start

    @classmethod
    def joint_blocks(cls, requests: Sequence[tuple[Any, Sequence[Rect]]]) -> tuple[list[Any], list[list[Any]]]:
        sources: list[BatchedWork] = [source for source, _ in requests]
        works = list({source.work.identities: source.work for source in sources}.values())
        pipelines = {work.identities: number for number, work in enumerate(works)}
        outputs = [Output(pipelines[source.work.identities], source.layer) for source in sources]
        region = Rect.around(rect for _, rects in requests for rect in rects)
        only_fills = all(source.layer == "restored" for source in sources)
        plans = works[0].plan.windows(region) if only_fills else works[0].plan.windows_over(region)

        delivering = [source._delivering(plans, rects) for source, rects in requests]
        wanted: dict[WindowKey, set[Output]] = defaultdict(set)
        for output, blocks in zip(outputs, delivering, strict=True):
            for key in (key for keys in blocks for key in keys):
                wanted[key].add(output)
        batches = _Batches(works, plans, _with_earlier(plans, wanted))
        return batches.tasks(), [
            [source._block(rect, output, batches.results_of(keys)) for rect, keys in zip(rects, blocks, strict=True)]
            for (source, rects), output, blocks in zip(requests, outputs, delivering, strict=True)
        ]

    def _delivering(self, plans: Plans, rects: Sequence[Rect]) -> list[set[WindowKey]]:
        """Find the windows that deliver pixels of the layer to each rectangle."""
        scan = self.work.inputs.scan
        by_chunk: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number, rect in enumerate(rects):
            for index, _ in scan.touching(rect):
                by_chunk[index].append(number)
        found: list[set[WindowKey]] = [set() for _ in rects]
        for key, plan in plans.items():
            delivered = plan.extent if self.layer == "restored" or key.refined else plan.rect
            for index, _ in scan.touching(delivered) if key.scale == 1 else ():
                for number in by_chunk.get(index, ()):
                    if delivered.overlaps(rects[number]):
                        found[number].add(key)
        return found

    def _block(self, rect: Rect, output: Output, results: List) -> Task:
        """Return a task argument that gives a raster of one rectangle of the layer."""
        scan = self.work.inputs.scan
        colours = self.work.inputs.settings.colours
        if self.layer == "restored":
            return Task(None, RestoredBlock, scan.raster(rect), colours, rect, DataNode(None, output), results)
        kind = self.work.types[self.layer]
        under = scan.raster(rect) if kind.outside == "scan" else None
        return Task(None, LayerBlock, under, colours, kind, DataNode(None, output), results)


class _Batches:
    """This class groups the wanted windows of works with one start into batches, and makes their tasks."""

    def __init__(self, works: Sequence[Work], plans: Plans, wanted: dict[WindowKey, set[Output]]) -> None:
        self.works = works
        self.plans = plans
        self.wanted = wanted
        self.name = f"windows-{uuid.uuid4().hex}"
        self.batches = _batched([plans[key] for key in wanted], _tiles_across_batch(works[0]))
        self.numbers = {plan.key: number for number, batch in enumerate(self.batches) for plan in batch}

    def results_of(self, keys: Iterable[WindowKey], without: int | None = None) -> List:
        """Return a task argument that gives the results of the batches of these windows."""
        numbers = sorted({self.numbers[key] for key in keys} - {without})
        return List(*(TaskRef((self.name, number)) for number in numbers))

    def tasks(self) -> list[Any]:
        work = self.works[0]
        outputs = sorted(set[Output]().union(*self.wanted.values()))
        steps = {
            refined: DataNode(
                (f"stages-{self.name}", int(refined)),
                {each: self.works[each.pipeline].steps_to(each.layer, refined=refined) for each in outputs},
            )
            for refined in {batch[0].key.refined for batch in self.batches}
        }
        tasks: list[Any] = list(steps.values())
        for number, batch in enumerate(self.batches):
            windows = [work.with_references(plan, self.plans) for plan in batch]
            content = Batch([(window, sorted(self.wanted[window[0].key])) for window in windows])
            earlier = self.results_of((key for plan in batch for key in plan.waits_for), without=number)
            own_steps = steps[batch[0].key.refined].ref()
            tasks.append(Task((self.name, number), fill_batch, own_steps, content, work.rasters_for(windows), earlier))
        return tasks


def _tiles_across_batch(work: Work) -> int:
    """Make a batch as wide as a block, unless its inputs are chunks, which stay in memory until it is done."""
    tile = work.plan.planner.side * CELL
    return max(parts.block_side(work.inputs.whole.shape) // tile, 1) if is_stored(work.inputs.arrays) else 1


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


def _with_earlier(plans: Plans, wanted: dict[WindowKey, set[Output]]) -> dict[WindowKey, set[Output]]:
    """Add to the outputs that are wanted of windows the fills that those wait for, in the order of `plans`."""
    needed = {key: set(outputs) for key, outputs in wanted.items()}
    for key in reversed(list(plans)):
        for earlier in plans[key].waits_for if key in needed else ():
            needed.setdefault(earlier, set()).update(Output(output.pipeline) for output in needed[key])
    return {key: needed[key] for key in plans if key in needed}
