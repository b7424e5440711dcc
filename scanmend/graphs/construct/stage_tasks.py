"""This module makes the graph that lazy layers hold, with one task for each step of each window."""

import functools
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend.engine import rasters
from scanmend.engine.deferred import DeferredLayer
from scanmend.graphs.construct.batches import BatchedWork
from scanmend.graphs.construct.layers import Assembler, WindowResults
from scanmend.graphs.construct.work import Work
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.loading import WindowInputs
from scanmend.graphs.tasks.steps import layer_types


def lazy_layers(work: Work, identities: Sequence[str]) -> dict[str, da.Array]:
    """Make the Dask arrays of `restored`, and of every other layer that a stage gives. Each stage has an identity."""
    windows = _WindowTasks(work, identities)
    inputs = [array.dask for array in work.inputs.arrays]
    graph = rasters.extend(inputs, {f"windows-{windows.token}": DeferredLayer(windows.tasks)})
    assembler = Assembler(work.inputs.scan, graph, windows.token, work.inputs.settings.colours)
    layers = {"restored": assembler.restored(windows.fills, BatchedWork(work))}
    types = layer_types(work.stages)
    last_steps = {layer: number for number, stage in enumerate(work.stages, 1) for layer in stage.gives}
    for layer, step in last_steps.items():
        if layer not in ("restored", "image"):
            layers[layer] = assembler.intermediate(layer, types[layer], functools.partial(windows.states, step))
    return layers


class _WindowTasks:
    """This class names and makes the tasks of all windows.

    A task's token covers all that comes before it, so pipelines that begin alike share their first tasks.
    """

    def __init__(self, work: Work, identities: Sequence[str]) -> None:
        self.work = work
        planner = work.plan.planner
        names = [array.name for array in work.inputs.arrays]
        fit = work.references and (work.references.guide, work.references.donor, bool(work.references.donor_areas))
        first = tokenize(names, work.inputs.settings, planner.side, planner.context, fit, work.copies)
        after_stages = [step.name for step in work.steps[False][1 + len(identities) :]]
        self.tokens = list(accumulate([*identities, *after_stages], tokenize, initial=first))
        self.token = self.tokens[-1]

    @functools.cached_property
    def plans(self) -> Plans:
        return self.work.plan.windows(self.work.inputs.whole)

    def keys(self, plan: WindowPlan) -> list[Any]:
        """Return the key of each step of a window."""
        steps = self.work.steps[plan.key.refined]
        # A window that sees other windows' fills depends on the whole pipeline from its first task on.
        tokens = [f"{self.token}{number}" for number in range(len(steps))] if plan.waits_for else self.tokens
        return [(f"{step.name}-{token}", *map(int, plan.key)) for step, token in zip(steps, tokens, strict=True)]

    def tasks(self) -> Iterator[Task]:
        for plan in self.plans.values():
            window = self.work.with_references(plan, self.plans)
            fills = List(*(TaskRef(self.keys(self.plans[key])[-1]) for key in plan.waits_for))
            argument: Any = Task(
                None, WindowInputs, plan, DataNode(None, window[1]), self.work.rasters_for([window]), fills
            )
            for key, step in zip(self.keys(plan), self.work.steps[plan.key.refined], strict=True):
                yield Task(key, step.function, argument)
                argument = TaskRef(key)

    def fills(self) -> WindowResults:
        """List the last step of each window at full size."""
        return [(plan.extent, self.keys(plan)[-1]) for key, plan in self.plans.items() if key.scale == 1]

    def states(self, step: int) -> WindowResults:
        """List this step of each window at full size that runs the pipeline's own stages."""
        ordinary = (plan for key, plan in self.plans.items() if key.scale == 1 and not key.refined)
        return [(plan.rect, self.keys(plan)[step]) for plan in ordinary]
