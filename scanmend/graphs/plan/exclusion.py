"""This module widens the mask where damage lies deep inside an excluded area.

Excluded values never reach a fill, so such damage has nothing to be filled from within reach of its window. The
excluded pixels around it are then planned as damage too, and put back afterwards.
"""

import dataclasses
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Pixels, marked
from scanmend.engine.elementwise import elementwise
from scanmend.errors import warn
from scanmend.graphs.plan.damage_map import CELL, Damage, damage_of, in_cells
from scanmend.graphs.plan.inputs import Inputs, full_opacity
from scanmend.graphs.plan.windows import depths_of
from scanmend.rect import Rect


class Widening(NamedTuple):
    cells: Flags | None = None  # those whose excluded pixels count as damage
    hide_excluded: bool = True  # False if nothing else is known, so that the excluded pixels must be used


def plan_widening(damage: Damage, unknown: Damage) -> Widening:
    """Decide where the mask is widened. `unknown` counts the pixels that are damaged or excluded."""
    # Only where a whole cell is unknown, and not by damage alone, can the exclusion put damage any deeper.
    pairs = zip(unknown.by_part(), damage.by_part(), strict=True)
    if not any(((both.counts == both.areas()) & (own.counts < both.counts)).any() for both, own in pairs):
        return Widening()
    own = damage.whole()
    lost = unknown.whole().counts == own.areas()
    if lost.all():
        return Widening(hide_excluded=False)
    if not own.counts[lost].any():
        return Widening()
    depths = depths_of(lost)
    deep = (own.counts > 0) & (depths > depths_of(own.counts == own.areas()) + 1)
    around = np.zeros_like(deep)
    for depth in np.unique(depths[deep]):
        around |= ndimage.maximum_filter(deep & (depths == depth), 2 * depth + 3)
    return Widening(around if deep.any() else None)


def widened_mask(mask: Pixels, exclude: Pixels, cells: Flags, rect: Rect) -> Pixels:
    """Add to a rectangle of the mask the excluded pixels that lie in the flagged `cells` of the whole scan."""
    near = in_cells(cells[rect.reduced(CELL).slices], rect)
    return np.where(near & marked(exclude) & ~marked(mask), full_opacity(mask.dtype), mask)


def with_reachable_sources(inputs: Inputs, damage: Damage) -> Inputs:
    """Return the inputs with a mask that is widened wherever that is needed."""
    if inputs.exclude is None or not damage.any():
        return inputs
    cells, hide_excluded = plan_widening(damage, damage_of(elementwise(either, inputs.mask, inputs.exclude)))
    if not hide_excluded:
        warn("the exclusion mask leaves nothing to fill from, so the excluded pixels around the damage are used")
        return dataclasses.replace(inputs, settings=inputs.settings._replace(hide_excluded=False))
    if cells is None:
        return inputs
    exclude = inputs.exclude.rechunk(inputs.mask.chunks)
    mask = da.map_blocks(_widened_chunk, inputs.mask, exclude, cells=cells, meta=np.empty((0, 0), inputs.mask.dtype))
    return dataclasses.replace(inputs, mask=mask)


def either(mask: Pixels, exclude: Pixels) -> Flags:
    return marked(mask) | marked(exclude)


def _widened_chunk(mask: Pixels, exclude: Pixels, cells: Flags, block_info: Any = None) -> Pixels:
    (top, bottom), (left, right) = block_info[0]["array-location"]
    return widened_mask(mask, exclude, cells, Rect(top, left, bottom, right))
