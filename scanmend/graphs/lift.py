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
from dask.task_spec import Alias, List, Task, TaskRef

from scanmend import rasters
from scanmend.arrays import Pixels
from scanmend.graphs import assemble, steps
from scanmend.graphs.inputs import Inputs
from scanmend.graphs.plan import Site
from scanmend.rect import Rect
from scanmend.stages.stage import Stage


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

    def take(self, rect: Rect) -> Task:
        """A task, to be nested in another, that gives the pixels of a rectangle."""
        if self.stored:
            return Task(None, rasters.read, TaskRef(rasters.raster_key(self.array.name)), rect)
        found = list(self.touching(rect))
        keys = [TaskRef((self.array.name, *index, *[0] * (self.array.ndim - 2))) for index, _ in found]
        return Task(None, _stitch, rect, [place for _, place in found], List(*keys))


def _stitch(rect: Rect, places: Sequence[Rect], chunks: Sequence[Pixels]) -> Pixels:
    result = np.empty((*rect.shape, *chunks[0].shape[2:]), chunks[0].dtype)
    for place, chunk in zip(places, chunks, strict=True):
        result[(place & rect).within(rect)] = chunk[(place & rect).within(place)]
    return result


def lift(
    stages: Sequence[Stage], result: str, inputs: Inputs, sites: Sequence[Site], geometry: object
) -> dict[str, da.Array]:
    """`restored`, taken from the layer `result`, and every other layer that a stage gives.

    `geometry` is whatever else than the mask decided the sites.
    """
    scan, mask = Chunked(inputs.scan), Chunked(inputs.mask)
    exclude = None if inputs.exclude is None else Chunked(inputs.exclude)
    arrays = [array for array in (inputs.scan, inputs.mask, inputs.exclude) if array is not None]
    names = ["window", *(type(stage).__name__ for stage in stages), "fill"]
    # A task's token covers what comes before it, so pipelines that begin alike share their first tasks.
    tokens = list(
        accumulate([*stages, result], tokenize, initial=tokenize([a.name for a in arrays], inputs.settings, geometry))
    )

    tasks: list[Task] = []
    chains: dict[tuple[int, int], list[Any]] = {}
    for site in sites:
        # A window that sees its neighbours' fills depends on the whole pipeline from its first task on.
        suffix = tokens[-1][:8] if site.after else ""
        keys = chains[site.tile] = [(f"{n}-{t}{suffix}", *site.tile) for n, t in zip(names, tokens, strict=True)]
        pictures = scan.take(site.rect), mask.take(site.rect), exclude and exclude.take(site.rect)
        earlier = List(*(TaskRef(chains[tile][-1]) for tile in site.after))
        tasks.append(Task(keys[0], steps.load, site, inputs.settings, *pictures, earlier))
        tasks += [Task(keys[i + 1], steps.run_stage, stage, TaskRef(keys[i])) for i, stage in enumerate(stages)]
        tasks.append(Task(keys[-1], steps.finish, result, TaskRef(keys[-2])))
    graph = rasters.extend([array.dask for array in arrays], {f"windows-{tokens[-1]}": tasks})

    colours = inputs.settings.colours
    layers = {
        "restored": _restored(scan, graph, tokens[-1], colours, [(s.extent(), chains[s.tile][-1]) for s in sites])
    }
    last_givers = {layer: i + 1 for i, stage in enumerate(stages) for layer in stage.gives}
    for layer, step in last_givers.items():
        if layer == "energy":
            length = getattr(stages[step - 1], "iterations", 1)
            layers[layer] = _energy(graph, tokens[-1], length, [chains[site.tile][step] for site in sites])
        elif layer not in (result, "restored", "image"):
            jobs = [(site.rect, chains[site.tile][step]) for site in sites]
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
