"""The Dask arrays of a restoration, with one task for each stage and window. They are made when Dask asks for them."""

import functools
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend.engine import rasters
from scanmend.engine.deferred import DeferredLayer
from scanmend.graphs.construct.batches import Batches
from scanmend.graphs.construct.layers import Assembler, Parts
from scanmend.graphs.construct.work import Work
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks import window
from scanmend.graphs.tasks.loading import load
from scanmend.rect import Rect


def build_graph(work: Work, identities: Sequence[str]) -> dict[str, da.Array]:
    """`restored`, and every other layer that a stage gives."""
    windows, scan = _WindowTasks(work, identities), work.scan.chunked[0]
    graph = rasters.extend([a.dask for a in work.arrays], {f"windows-{windows.token}": DeferredLayer(windows.tasks)})
    assembler = Assembler(scan, graph, windows.token, work.scan.settings.colours)
    layers = {"restored": assembler.restored(windows.fills, Batches(work))}
    for layer, step in {layer: i + 1 for i, stage in enumerate(work.stages) for layer in stage.gives}.items():
        if layer not in ("restored", "image"):
            layers[layer] = assembler.intermediate(layer, work.types[layer], functools.partial(windows.states, step))
    return layers


class _WindowTasks:
    def __init__(self, work: Work, identities: Sequence[str]) -> None:
        # A task's token covers what comes before it, so pipelines that begin alike share their first tasks.
        names, geometry = [array.name for array in work.arrays], (work.tile, work.plan.planner.context)
        start = tokenize(names, work.scan.settings, geometry, work.survey and work.survey.token(), work.copies)
        last = [work.chains[False].result] * (1 + bool(work.survey))
        self.work, self.tokens = work, list(accumulate([*identities, *last], tokenize, initial=start))
        self.token = self.tokens[-1]

    @functools.cached_property
    def plans(self) -> Plans:
        return self.work.plan.windows(Rect.of(self.work.arrays[0].shape))

    def keys(self, plan: WindowPlan) -> list[Any]:
        """Of loading the window, of each stage, and of its fill."""
        names = ["window", *(type(stage).__name__ for stage in self.work.chains[plan.key.refined].stages), "fill"]
        # A window that sees other windows' fills depends on the whole pipeline from its first task on.
        marks = [f"{self.token}{i}" for i in range(len(names))] if plan.after or plan.coarser else self.tokens
        return [(f"{name}-{mark}", *map(int, plan.key)) for name, mark in zip(names, marks, strict=True)]

    def tasks(self) -> Iterator[Task]:
        work, plans = self.work, self.plans
        for plan in plans.values():
            keys, chain = self.keys(plan), work.chains[plan.key.refined]
            view, kinds = work.scan.view(plan.reads()), DataNode(None, chain.types)
            earlier, coarser = (
                List(*(TaskRef(self.keys(plans[key])[-1]) for key in group)) for group in (plan.after, plan.coarser)
            )
            yield Task(keys[0], load, plan, view, earlier, coarser, chain.textured, work.references_of(plan, plans))
            for i, stage in enumerate(chain.stages):
                yield Task(keys[i + 1], window.run_stage, stage, kinds, TaskRef(keys[i]))
            yield Task(keys[-1], window.finish, chain.result, TaskRef(keys[-2]))

    def fills(self) -> Parts:
        return [(plan.extent, self.keys(plan)[-1]) for key, plan in self.plans.items() if key.scale == 1]

    def states(self, step: int) -> Parts:
        ordinary = (plan for key, plan in self.plans.items() if key.scale == 1 and not key.refined)
        return [(plan.rect, self.keys(plan)[step]) for plan in ordinary]
