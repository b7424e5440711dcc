"""Building the Dask graph of planned windows: one task for each stage and window."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend import rasters
from scanmend.graphs.build.chunked import ChunkedArray, ChunkedScan
from scanmend.graphs.build.layers import Assembler
from scanmend.graphs.build.survey import Survey
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.references import References
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks import window
from scanmend.graphs.tasks.chain import chain_of
from scanmend.graphs.tasks.loading import load
from scanmend.graphs.tasks.reference import Reads, WindowReferences
from scanmend.stages.layer_type import LayerType
from scanmend.stages.stage import Stage


def build_graph(
    stages: Sequence[Stage],
    identities: Sequence[str],
    types: Mapping[str, LayerType],
    inputs: Inputs,
    references: References,
    survey: Survey | None,
    plans: Sequence[WindowPlan],
    geometry: object,
) -> dict[str, da.Array]:
    """`restored`, and every other layer that a stage gives. `geometry` is what else decided the plans."""
    scan, by_key = ChunkedScan(inputs), {plan.key: plan for plan in plans}
    pictures = [each and ChunkedArray(each.pixels) for each in (references.guide, references.donor)]
    arrays = [*scan.arrays, *(each.array for each in pictures if each)]
    # A task's token covers what comes before it, so pipelines that begin alike share their first tasks.
    start = tokenize([array.name for array in arrays], inputs.settings, geometry, survey and survey.token())
    start = tokenize(start, references.copies)
    ordinary, refining = (chain_of(stages, types, refined=each, referenced=bool(survey)) for each in (False, True))
    tokens = list(accumulate([*identities, *[ordinary.result] * (1 + bool(survey))], tokenize, initial=start))
    tasks: list[Task] = []
    chains: dict[WindowKey, list[Any]] = {}
    for plan in plans:
        own = refining if plan.key.refined else ordinary
        names = ["window", *(type(stage).__name__ for stage in own.stages), "fill"]
        # A window that sees other windows' fills depends on the whole pipeline from its first task on.
        marks = [f"{tokens[-1]}{i}" for i in range(len(names))] if plan.after or plan.coarser else tokens
        keys = chains[plan.key] = [(f"{n}-{m}", *map(int, plan.key)) for n, m in zip(names, marks, strict=True)]
        view, kinds = scan.view(plan.reads()), DataNode(None, own.types)
        earlier, coarser = (List(*(TaskRef(chains[key][-1]) for key in group)) for group in (plan.after, plan.coarser))
        seen = survey and _references(scan, pictures, survey.reads(plan, by_key, references.copies))
        tasks.append(Task(keys[0], load, plan, view, earlier, coarser, own.textured, seen))
        tasks += [
            Task(keys[i + 1], window.run_stage, each, kinds, TaskRef(keys[i])) for i, each in enumerate(own.stages)
        ]
        tasks.append(Task(keys[-1], window.finish, own.result, TaskRef(keys[-2])))
    graph = rasters.extend([array.dask for array in arrays], {f"windows-{tokens[-1]}": tasks})

    assembler = Assembler(scan.chunked[0], graph, tokens[-1], inputs.settings.colours)
    final = [plan for plan in plans if plan.key.scale == 1]
    layers = {"restored": assembler.restored([(plan.extent(), chains[plan.key][-1]) for plan in final])}
    for layer, step in {layer: i + 1 for i, stage in enumerate(stages) for layer in stage.gives}.items():
        if layer not in ("restored", "image"):
            states = [(plan.rect, chains[plan.key][step]) for plan in final if not plan.key.refined]
            layers[layer] = assembler.intermediate(layer, types[layer], states)
    return layers


def _references(scan: ChunkedScan, pictures: Sequence[ChunkedArray | None], reads: Reads) -> Task:
    views = reads.views(pictures[0], pictures[1], ChunkedArray.view)
    return Task(None, WindowReferences, DataNode(None, reads), *views, reads.sources and scan.view(reads.sources))
