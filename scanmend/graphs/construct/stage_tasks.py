"""This module makes the graph that lazy layers hold, with one task for each step of each window."""

import functools
from collections.abc import Iterator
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
from scanmend.rect import Rect


def lazy_layers(work: Work) -> dict[str, da.Array]:
    """Make the Dask arrays of every layer that a stage gives, and of `restored` if the stages give a result."""
    windows = _WindowTasks(work)
    inputs = [array.dask for array in work.inputs.arrays]
    graph = rasters.extend(inputs, {f"windows-{windows.token}": DeferredLayer(windows.tasks)})
    assembler = Assembler(work.inputs.scan, graph, windows.token, work.inputs.settings.colours)
    layers = {}
    if {"restored", "image"} & work.types.keys():
        layers["restored"] = assembler.restored(windows.fills, BatchedWork(work))
    for layer in dict.fromkeys(layer for stage in work.stages for layer in stage.gives):
        if layer not in ("restored", "image"):
            pieces = functools.partial(windows.pieces, layer)
            layers[layer] = assembler.intermediate(layer, work.types[layer], pieces, BatchedWork(work, layer))
    return layers


class _WindowTasks:
    """This class names and makes the tasks of all windows.

    A task's token covers all that comes before it, so pipelines that begin alike share their first tasks.
    """

    def __init__(self, work: Work) -> None:
        self.work = work
        steps = [step.identity or step.name for step in work.steps[False][1:]]
        self.tokens = list(accumulate(steps, tokenize, initial=work.start))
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

    def pieces(self, layer: str) -> Iterator[tuple[Rect, Task]]:
        """Yield a task for each window at full size that takes its piece of a layer, with the piece's rectangle."""
        steps = {refined: self.work.steps_to(layer, refined=refined) for refined in (False, True)}
        is_series = self.work.types[layer].length is not None
        for key, plan in self.plans.items():
            if key.scale == 1 and not (key.refined and is_series):
                *before, last = steps[key.refined]
                state = TaskRef(self.keys(plan)[len(before) - 1])
                task = Task((f"piece-{layer}-{self.token}", *map(int, key)), last.function, state)
                yield plan.extent if key.refined else plan.rect, task
