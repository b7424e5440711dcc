"""Lifting a plan and a list of stages into a Dask graph: one task for each stage and window."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from scanmend import rasters
from scanmend.graphs import assemble, guided, steps
from scanmend.graphs.inputs import Inputs
from scanmend.graphs.plan import Place, Site
from scanmend.graphs.view import Patchwork, View
from scanmend.rect import Rect
from scanmend.stages import PoissonBlend
from scanmend.stages.stage import Stage
from scanmend.stages.texture.patchmatch.refinement import Enlargement, GuidedSplit, Refinement


class Chunked:
    """A Dask array from which tasks take rectangles."""

    def __init__(self, array: da.Array) -> None:
        self.array, self.stored = array, rasters.raster_behind(array) is not None
        self.edges = [list(accumulate(sizes, initial=0)) for sizes in array.chunks[:2]]

    def touching(self, rect: Rect) -> Iterator[tuple[tuple[int, int], Rect]]:
        ys, xs = self.edges
        for i in range(bisect_right(ys, rect.top) - 1, bisect_left(ys, rect.bottom)):
            for j in range(bisect_right(xs, rect.left) - 1, bisect_left(xs, rect.right)):
                yield (i, j), Rect(ys[i], xs[j], ys[i + 1], xs[j + 1])

    def raster(self, rect: Rect) -> Any:
        """Something, to be nested in a task, that gives a raster which holds the rectangle."""
        if self.stored:
            return TaskRef(rasters.raster_key(self.array.name))
        found = list(self.touching(rect))
        keys = [TaskRef((self.array.name, *index, *[0] * (self.array.ndim - 2))) for index, _ in found]
        return Task(None, Patchwork, [place for _, place in found], List(*keys))

    def take(self, rect: Rect) -> Task:
        return Task(None, rasters.read, self.raster(rect), rect)


def lift(
    stages: Sequence[Stage], result: str, inputs: Inputs, sites: Sequence[Site], geometry: object
) -> dict[str, da.Array]:
    """`restored`, taken from the layer `result`, and every other layer that a stage gives.

    `geometry` is whatever else than the mask decided the sites.
    """
    scan, mask = Chunked(inputs.scan), Chunked(inputs.mask)
    exclude = None if inputs.exclude is None else Chunked(inputs.exclude)
    arrays = [array for array in (inputs.scan, inputs.mask, inputs.exclude) if array is not None]
    # A task's token covers what comes before it, so pipelines that begin alike share their first tasks.
    start = tokenize([array.name for array in arrays], inputs.settings, geometry)
    tokens = list(accumulate([*stages, result], tokenize, initial=start))
    textured = any("sources" in stage.gives and getattr(stage, "grain", 1) for stage in stages)
    refining = (GuidedSplit(), Refinement(), PoissonBlend()) if textured else (Enlargement(),)

    tasks: list[Task] = []
    chains: dict[Place, list[Any]] = {}
    for site in sites:
        own, layer = (refining, "restored") if site.place.guided else (stages, result)
        names = ["window", *(type(stage).__name__ for stage in own), "fill"]
        # A window that sees other windows' fills depends on the whole pipeline from its first task on.
        marks = [f"{tokens[-1]}{i}" for i in range(len(names))] if site.after or site.guides else tokens
        keys = chains[site.place] = [(f"{n}-{m}", *map(int, site.place)) for n, m in zip(names, marks, strict=True)]
        limits = site.reads() & Rect.of(inputs.mask.shape)
        view = Task(
            None,
            View,
            scan.raster(limits),
            mask.raster(limits),
            exclude and exclude.raster(limits),
            DataNode(None, inputs.settings),
            DataNode(None, limits),
        )
        earlier, guides = (
            List(*(TaskRef(chains[place][-1]) for place in group)) for group in (site.after, site.guides)
        )
        if site.place.guided:
            tasks.append(Task(keys[0], guided.load, site, view, earlier, guides, textured))
        else:
            tasks.append(Task(keys[0], steps.load, site, view, earlier))
        tasks += [Task(keys[i + 1], steps.run_stage, stage, TaskRef(keys[i])) for i, stage in enumerate(own)]
        tasks.append(Task(keys[-1], steps.finish, layer, TaskRef(keys[-2])))
    final = [site for site in sites if site.place.scale == 1]
    plain = [site for site in final if not site.place.guided]
    graph = rasters.extend([array.dask for array in arrays], {f"windows-{tokens[-1]}": tasks})

    colours = inputs.settings.colours
    layers = {
        "restored": _restored(scan, graph, tokens[-1], colours, [(s.extent(), chains[s.place][-1]) for s in final])
    }
    last_givers = {layer: i + 1 for i, stage in enumerate(stages) for layer in stage.gives}
    for layer, step in last_givers.items():
        if layer == "energy":
            length = getattr(stages[step - 1], "iterations", 1)
            layers[layer] = _energy(graph, tokens[-1], length, [chains[site.place][step] for site in plain])
        elif layer not in (result, "restored", "image"):
            jobs = [(site.rect, chains[site.place][step]) for site in plain]
            layers[layer] = _intermediate(layer, scan, graph, tokens[-1], colours, jobs)
    return layers


def _by_chunk(scan: Chunked, parts: Sequence[tuple[Rect, Any]]) -> dict[tuple[int, ...], list[TaskRef]]:
    touching: dict[tuple[int, ...], list[TaskRef]] = defaultdict(list)
    for rect, key in parts:
        for index, _ in scan.touching(rect):
            touching[(*index, 0)].append(TaskRef(key))
    return touching


def _restored(
    scan: Chunked, graph: HighLevelGraph, token: str, colours: tuple[int, ...], fills: Sequence[tuple[Rect, Any]]
) -> da.Array:
    name, touching = f"restored-{token}", _by_chunk(scan, fills)
    tasks = [
        Task((name, *index), assemble.paste_fills, scan.take(rect), rect, colours, List(*touching[index]))
        if index in touching
        else Alias((name, *index), (scan.array.name, *index))
        for index, rect in rasters.blocks(scan.array.chunks)
    ]
    meta = np.empty((0, 0, 0), scan.array.dtype)
    return da.Array(rasters.extend([graph], {name: tasks}), name, scan.array.chunks, meta=meta)


def _energy(graph: HighLevelGraph, token: str, length: int, jobs: Sequence[Any]) -> da.Array:
    """The sum over windows, at each iteration."""
    name = f"energy-{token}"
    parts = [Task((f"window-{name}", i), assemble.energy_of, TaskRef(key), length) for i, key in enumerate(jobs)]
    whole = Task((name, 0), sum, List(*(part.ref() for part in parts)), np.zeros(length))
    return da.Array(rasters.extend([graph], {name: [*parts, whole]}), name, ((length,),), meta=np.zeros(0))


def _intermediate(
    layer: str,
    scan: Chunked,
    graph: HighLevelGraph,
    token: str,
    colours: tuple[int, ...],
    jobs: Sequence[tuple[Rect, Any]],
) -> da.Array:
    name, touching = f"{layer}-{token}", _by_chunk(scan, jobs)
    meta = assemble.blank_layer(layer, Rect(0, 0, 0, 0), colours, None)
    tasks = []
    for index, rect in rasters.blocks(scan.array.chunks):
        under = scan.take(rect) if layer == "structure" else None
        key = (name, *index[: meta.ndim])
        tasks.append(Task(key, assemble.paste_layer, layer, rect, colours, under, List(*touching.get(index, ()))))
    chunks = (*scan.array.chunks[:2], *((size,) for size in meta.shape[2:]))
    return da.Array(rasters.extend([graph], {name: tasks}), name, chunks, meta=meta)
