"""This module finds the largest marks of a mask."""

from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from scipy import ndimage

from scanmend.arrays import Pixels
from scanmend.engine import rasters
from scanmend.rect import Rect


class Repair(NamedTuple):
    pixels: int  # within one chunk of the mask
    y: int  # of its pixel that is nearest to its centre
    x: int


def largest_repairs(masks: Sequence[da.Array], count: int, apart: int) -> list[Repair]:
    """Find the largest marks in one streaming pass over each mask. Each is at least `apart` pixels from the others."""
    chosen: list[Repair] = []
    for repair in sorted((each for mask in masks for each in _candidates(mask, count)), reverse=True):
        if len(chosen) < count and all(max(abs(repair.y - o.y), abs(repair.x - o.x)) >= apart for o in chosen):
            chosen.append(repair)
    return chosen


def _candidates(mask: da.Array, count: int) -> list[Repair]:
    name = f"repairs-{count}-{mask.name}"
    chunks = rasters.chunk_rects(mask.chunks)
    tasks = [Task((name, *index), _largest, TaskRef((mask.name, *index)), rect, 4 * count) for index, rect in chunks]
    return [each for found in rasters.compute(mask, tasks) for each in found]


def _largest(chunk: Pixels, rect: Rect, count: int) -> list[Repair]:
    if not chunk.any():
        return []
    labels, _ = ndimage.label(chunk, np.ones((3, 3)))
    sizes = np.bincount(labels.ravel())[1:]
    boxes = ndimage.find_objects(labels)
    found = []
    for index in np.argsort(-sizes, kind="stable")[:count]:
        points = np.argwhere(labels[boxes[index]] == index + 1) + np.array([side.start for side in boxes[index]])
        y, x = points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()]
        found.append(Repair(int(sizes[index]), int(y) + rect.top, int(x) + rect.left))
    return found
