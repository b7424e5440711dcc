"""Damage that lies deep inside an excluded area.

Excluded values never reach a fill, so such damage has nothing to be filled from within reach of its window. The
excluded pixels around it are then planned as damage too, and put back afterwards.
"""

import dataclasses
from typing import Any

import dask.array as da
import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Pixels, marked
from scanmend.engine.elementwise import elementwise
from scanmend.errors import warn
from scanmend.graphs.plan.damage_map import CELL, DamageMap, LazyDamageMap, lazy_damage_map, squares_of, whole_of
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.windows import depths_of
from scanmend.rect import Rect


def with_reachable_sources(inputs: Inputs, found: DamageMap | LazyDamageMap) -> Inputs:
    if inputs.exclude is None or not any(square.damaged for square in squares_of(found)):
        return inputs
    either = lazy_damage_map(elementwise(_either, inputs.mask, inputs.exclude))
    # Only where a whole cell is lost, and not by damage alone, can the exclusion put damage any deeper.
    pairs = zip(squares_of(either), squares_of(found), strict=True)
    if not any(((both.counts == both.areas()) & (own.counts < both.counts)).any() for both, own in pairs):
        return inputs
    unknown, damage = whole_of(either), whole_of(found)
    if unknown.damaged == inputs.mask.size:
        warn("the exclusion mask leaves nothing to fill from, so the excluded pixels around the damage are used")
        return dataclasses.replace(inputs, settings=inputs.settings._replace(hide_excluded=False))
    depths, own = (depths_of(each.counts == each.areas()) for each in (unknown, damage))
    deep = (damage.counts > 0) & (depths > own + 1)
    if not deep.any():
        return inputs
    around = np.zeros_like(deep)
    for depth in np.unique(depths[deep]):
        around |= ndimage.maximum_filter(deep & (depths == depth), 2 * depth + 3)
    exclude = inputs.exclude.rechunk(inputs.mask.chunks)
    mask = da.map_blocks(_widened, inputs.mask, exclude, cells=around, meta=np.empty((0, 0), inputs.mask.dtype))
    return dataclasses.replace(inputs, mask=mask)


def _either(mask: Pixels, exclude: Pixels) -> Flags:
    return marked(mask) | marked(exclude)


def _widened(mask: Pixels, exclude: Pixels, cells: Flags, block_info: Any = None) -> Pixels:
    (top, bottom), (left, right) = block_info[0]["array-location"]
    grid = (rect := Rect(top, left, bottom, right)).reduced(CELL)
    near = cells[grid.slices].repeat(CELL, axis=1).repeat(CELL, axis=0)[rect.within(grid.scaled(CELL))]
    full = mask.dtype.type(np.iinfo(mask.dtype).max if mask.dtype.kind in "iu" else 1)
    return np.where(near & marked(exclude) & ~marked(mask), full, mask)
