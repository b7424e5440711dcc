"""This module has layers of a Dask graph that make their tasks only when Dask asks for them."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from dask.highlevelgraph import Layer, MaterializedLayer


class DeferredLayer(Layer):
    """This layer calls `build` for its tasks when they are first needed.

    The last layer of an array may also carry the array's block `source`. Saving uses that, and never calls `build`.
    """

    has_legacy_tasks = False

    def __init__(self, build: Callable[[], Iterable[Any]], source: Any = None) -> None:
        super().__init__()
        self.build = build
        self.source = source

    @functools.cached_property
    def mapping(self) -> dict[Any, Any]:
        return {task.key: task for task in self.build()}

    def is_materialized(self) -> bool:
        return "mapping" in vars(self)

    def get_output_keys(self) -> Any:
        return self.keys()

    def __getitem__(self, key: Any) -> Any:
        return self.mapping[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.mapping)

    def __len__(self) -> int:
        return len(self.mapping)

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self.mapping, self.annotations, self.collection_annotations)


class ChunkLayer(DeferredLayer):
    """This layer has one task for each chunk of an array. A slice of the array makes only the tasks that it needs."""

    def __init__(
        self, name: str, counts: tuple[int, ...], task: Callable[[tuple[int, ...]], Any], source: Any = None
    ) -> None:
        super().__init__(lambda: map(task, itertools.product(*map(range, counts))), source)
        self.name = name
        self.counts = counts
        self.task = task

    def __len__(self) -> int:
        return math.prod(self.counts)

    def cull(self, keys: set[Any], all_hlg_keys: Any) -> tuple[Layer, Mapping[Any, set[Any]]]:
        tasks = {key: self.task(key[1:]) for key in keys if isinstance(key, tuple) and key[0] == self.name}
        return MaterializedLayer(tasks, self.annotations), {key: set(task.dependencies) for key, task in tasks.items()}
