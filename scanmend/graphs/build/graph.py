"""Building the Dask graph of planned windows: one task for each stage and window."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend import rasters
from scanmend.graphs.build.chunked import ChunkedArray
from scanmend.graphs.build.layers import Assembler
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks import refined, window
from scanmend.graphs.tasks.view import View
from scanmend.rect import Rect
from scanmend.stages.layer_type import STANDARD, LayerType
from scanmend.stages.stage import Stage


def build_graph(
    stages: Sequence[Stage],
    identities: Sequence[str],
    types: Mapping[str, LayerType],
    inputs: Inputs,
    plans: Sequence[WindowPlan],
    geometry: object,
) -> dict[str, da.Array]:
    """`restored`, and every other layer that a stage gives. `geometry` is what else decided the plans."""
    arrays = [array for array in (inputs.scan, inputs.mask, inputs.exclude) if array is not None]
    chunked, result = [ChunkedArray(array) for array in arrays], "restored" if "restored" in types else "image"
    # A task's token covers what comes before it, so pipelines that begin alike share their first tasks.
    start = tokenize([array.name for array in arrays], inputs.settings, geometry)
    tokens = list(accumulate([*identities, result], tokenize, initial=start))
    textured = refined.copies_texture(stages)
    tasks: list[Task] = []
    chains: dict[WindowKey, list[Any]] = {}
    for plan in plans:
        own, layer = (refined.refining_stages(textured), "restored") if plan.key.refined else (stages, result)
        names = ["window", *(type(stage).__name__ for stage in own), "fill"]
        # A window that sees other windows' fills depends on the whole pipeline from its first task on.
        marks = [f"{tokens[-1]}{i}" for i in range(len(names))] if plan.after or plan.coarser else tokens
        keys = chains[plan.key] = [(f"{n}-{m}", *map(int, plan.key)) for n, m in zip(names, marks, strict=True)]
        view, kinds = _view(chunked, inputs, plan), DataNode(None, STANDARD if plan.key.refined else types)
        earlier, coarser = (List(*(TaskRef(chains[key][-1]) for key in group)) for group in (plan.after, plan.coarser))
        if plan.key.refined:
            tasks.append(Task(keys[0], refined.load, plan, view, earlier, coarser, textured))
        else:
            tasks.append(Task(keys[0], window.load, plan, view, earlier))
        tasks += [Task(keys[i + 1], window.run_stage, stage, kinds, TaskRef(keys[i])) for i, stage in enumerate(own)]
        tasks.append(Task(keys[-1], window.finish, layer, TaskRef(keys[-2])))
    graph = rasters.extend([array.dask for array in arrays], {f"windows-{tokens[-1]}": tasks})

    assembler = Assembler(chunked[0], graph, tokens[-1], inputs.settings.colours)
    final = [plan for plan in plans if plan.key.scale == 1]
    layers = {"restored": assembler.restored([(plan.extent(), chains[plan.key][-1]) for plan in final])}
    for layer, step in {layer: i + 1 for i, stage in enumerate(stages) for layer in stage.gives}.items():
        if layer not in ("restored", "image"):
            states = [(plan.rect, chains[plan.key][step]) for plan in final if not plan.key.refined]
            layers[layer] = assembler.intermediate(layer, types[layer], states)
    return layers


def _view(chunked: Sequence[ChunkedArray], inputs: Inputs, plan: WindowPlan) -> Task:
    limits = plan.reads() & Rect.of(inputs.mask.shape)
    scan, mask, exclude = [*(each.raster(limits) for each in chunked), None][:3]
    return Task(None, View, scan, mask, exclude, DataNode(None, inputs.settings), DataNode(None, limits))
