"""The windows that Save will use over one rectangle, found without planning the whole scan.

Thin damage is planned from what lies within a few tiles of it, so a crop of the damage map gives the same windows as
the whole. The scales of a thick hole depend on the thickest one anywhere, so there the whole scan is planned.
"""

import dataclasses
import functools

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Pixels
from scanmend.editor.strokes.masks import Masks
from scanmend.errors import InputError
from scanmend.graphs.declare.pipeline import LEAST_CONTEXT, Pipeline
from scanmend.graphs.plan.damage_map import CELL, DamageMap
from scanmend.graphs.plan.planner import plan_windows, reach
from scanmend.graphs.plan.windows import WindowKey, WindowPlan, depths_of
from scanmend.graphs.tasks.window import in_cells
from scanmend.rect import Rect

Plans = dict[WindowKey, WindowPlan]


class Planner:
    def __init__(self, masks: Masks, pipeline: Pipeline, protects: bool) -> None:
        self.masks, self.tile, self.grid = masks, pipeline.tile, masks.whole.reduced(CELL)
        self.context = max(LEAST_CONTEXT, *(stage.context for stage in pipeline.stages))
        self.side = self.tile // CELL
        self.reach = reach(self.side, self.context)
        self.hide_excluded, self.widened = self._widening() if protects else (True, None)

    def mask(self, rect: Rect) -> Pixels:
        """What the windows take for damage."""
        mask, cells = self.masks.damage(rect), rect.reduced(CELL)
        if self.widened is not None and self.widened[cells.slices].any():
            near = in_cells(self.widened[cells.slices], cells.scaled(CELL))[rect.within(cells.scaled(CELL))]
            mask[near & self.masks.protected(rect)] = 1
        return mask

    def windows(self, rect: Rect) -> tuple[list[WindowPlan], Plans]:
        """Those that deliver pixels of the rectangle, and a table that also holds all that they wait for."""
        cells, margin = rect.reduced(CELL), self.reach + self.side
        # A crop starts on an even tile, since the parity of a tile decides who waits for whom.
        while (crop := cells.grown(margin).reduced(2 * self.side).scaled(2 * self.side) & self.grid) != self.grid:
            plans = self._plan(crop)
            wanted = _delivering(plans, cells)
            needed = _with_earlier(wanted, plans)
            if any(key.refined for key in needed):
                break
            tiles = (Rect(key.row, key.column, key.row + 1, key.column + 1).scaled(self.side) for key in needed)
            if all((seen := tile.grown(self.reach) & self.grid) == seen & crop for tile in tiles):
                return wanted, plans
            margin += 2 * self.side
        return _delivering(self._whole_plan, cells), self._whole_plan

    @functools.cached_property
    def _whole_plan(self) -> Plans:
        if self.masks.cells(self.grid).sum(dtype=np.int64) == self.masks.whole.area:
            raise InputError("the mask covers the whole image, so there is nothing to fill from")
        return self._plan(self.grid)

    def _plan(self, crop: Rect) -> Plans:
        counts = self.masks.cells(crop)
        if self.widened is not None:
            counts += self.masks.cells(crop, protected=True) * self.widened[crop.slices]
        found = DamageMap((crop.scaled(CELL) & self.masks.whole).shape, counts)
        plans = [self._moved(plan, crop) for plan in plan_windows(found, tile=self.tile, context=self.context)]
        return {plan.key: plan for plan in plans}

    def _moved(self, plan: WindowPlan, crop: Rect) -> WindowPlan:
        """From the crop's coordinates to the scan's. Of a crop, only windows at full size are of use."""
        if plan.key.scale > 1:
            return plan

        def moved(key: WindowKey) -> WindowKey:
            return key._replace(row=key.row + crop.top // self.side, column=key.column + crop.left // self.side)

        rect, extent = (each.moved(CELL * crop.top, CELL * crop.left) for each in (plan.rect, plan.extent))
        after = tuple(map(moved, plan.after))
        return dataclasses.replace(plan, key=moved(plan.key), rect=rect, extent=extent, after=after)

    def _widening(self) -> tuple[bool, Flags | None]:
        """What `with_reachable_sources` decides, from the counts at hand instead of a pass over the masks."""
        damage = DamageMap(self.masks.whole.shape, self.masks.cells(self.grid))
        areas = damage.areas()
        lost, own = damage.counts + self.masks.cells(self.grid, protected=True) == areas, damage.counts == areas
        if lost.all():
            return False, None
        if not (lost & (damage.counts > 0)).any() or not (lost & ~own).any():
            return True, None
        depths = depths_of(lost)
        deep, around = (damage.counts > 0) & (depths > depths_of(own) + 1), np.zeros_like(lost)
        for depth in np.unique(depths[deep]):
            around |= ndimage.maximum_filter(deep & (depths == depth), 2 * depth + 3)
        return True, around if deep.any() else None


def _delivering(plans: Plans, cells: Rect) -> list[WindowPlan]:
    final = ((plan, plan.rect.reduced(CELL)) for plan in plans.values() if plan.key.scale == 1)
    return [plan for plan, own in final if (own & cells).area and plan.owned[(own & cells).within(own)].any()]


def _with_earlier(wanted: list[WindowPlan], plans: Plans) -> set[WindowKey]:
    found, pending = set(), [plan.key for plan in wanted]
    while pending:
        if (key := pending.pop()) not in found:
            found.add(key)
            pending += plans[key].after
    return found
