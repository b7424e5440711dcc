"""This module plans the windows over one rectangle of a scan, from the damage near it.

Damage too thick for a window is planned on a reduced scan, and again on each of the finer scales on the way back,
where every window refines the fill of the scale before. The scales depend on the thickest hole anywhere, so the first
thick hole that is met makes the planner look at the whole map.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

import numpy as np

from scanmend.arrays import Flags, Ints
from scanmend.engine import parts
from scanmend.graphs.plan.damage_map import CELL, Counts, Damage, DamageMap
from scanmend.graphs.plan.windows import THICK, TileOwners, WindowKey, WindowPlan, depths_of, widened
from scanmend.rect import Rect
from scanmend.stages.stage import Stage

# Every window has at least this margin, so that pipelines of ordinary stages get the same windows and share tasks.
LEAST_CONTEXT = 64
TILE = 512  # pixels, unless a pipeline has another
STEP = 4  # the largest ratio between one scale and the next
# Tiles between a rectangle and the farthest window that it may wait for: one for overhanging damage, three waves,
# two from thin damage to the thick hole that it touches, and that hole's three waves.
FARTHEST = 9
Plans = Mapping[WindowKey, WindowPlan]


def context_of(stages: Iterable[Stage]) -> int:
    """Return the margin, in pixels, that the windows of these stages have around their damage."""
    return max([LEAST_CONTEXT, *(stage.context for stage in stages)])


def plan_windows(damage: Damage, *, tile: int, context: int) -> list[WindowPlan]:
    """Plan all windows of a scan, each after those that it waits for. `tile` is a multiple of CELL."""
    return list(Planner(damage, tile, context).windows(Rect.of(damage.shape)).values())


def in_order(plans: Plans) -> dict[WindowKey, WindowPlan]:
    """Sort windows so that each comes after those that it waits for."""
    return {key: plans[key] for key in sorted(plans, key=rank)}


def rank(key: WindowKey) -> tuple[int, bool, int, WindowKey]:
    """Return what `in_order` sorts a window by."""
    return -key.scale, not key.refined, key.wave, key


class Planner:
    """A planner plans the windows of any rectangle. A window is the same whichever rectangle it is planned for."""

    def __init__(self, damage: Damage, tile: int, context: int) -> None:
        self.damage = damage
        self.grid = damage.grid
        self.context = context
        self.side = tile // CELL  # of a tile, in cells
        self.thick = max(2, min(THICK, self.side // 3))  # the depth in cells from which a hole is thick
        # The cells from a tile beyond which nothing bears on its window. The tile owns marks that overhang by half a
        # tile, whether a mark goes whole shows within one more, and a thick hole takes over the cells around it.
        self.reach = self.side // 2 + max(self.side + 2 * THICK + 4, -(-context // CELL) + 2 * THICK)

    @property
    def widest_margin(self) -> int:
        """This is the most pixels by which a window at full size reaches beyond its extent."""
        return (-(-self.context // CELL) + 2 * THICK) * CELL

    def windows(self, rect: Rect) -> dict[WindowKey, WindowPlan]:
        """Plan the windows whose extent touches the rectangle, and all that they wait for, sorted by `in_order`."""
        cells = rect.reduced(CELL)
        # Few windows wait for far ones. So for a rectangle much smaller than its surroundings, less is read at first.
        is_small = 4 * cells.area < self._around(cells, FARTHEST).area
        tiles = 1 if is_small else FARTHEST
        while (plans := self._plan(cells, self._around(cells, tiles))) is None:
            tiles += 2
        return in_order(plans)

    def _around(self, cells: Rect, tiles: int) -> Rect:
        """Return the cells that bear on the windows up to so many tiles from a rectangle."""
        return cells.grown(tiles * self.side + self.reach).reduced(self.side).scaled(self.side) & self.grid

    def _plan(self, cells: Rect, crop: Rect) -> Plans | None:
        """Plan the windows of some cells from the damage in `crop`. This returns None if more of it bears on one."""
        damage = self.damage.crop(crop)
        thick = None
        if (zone := self._thick_zone(_depths(damage))) is not None:
            thick = TileOwners(DamageMap(damage.shape, damage.counts * zone), 1, True, self.side, CELL, crop)
            damage = DamageMap(damage.shape, damage.counts * ~zone)
        thin = TileOwners(damage, 1, False, self.side, self.context, crop)
        plans: dict[WindowKey, WindowPlan] = {}
        pending = thin.reaching(cells) + (thick.reaching(cells) if thick else [])
        while pending:
            key = pending.pop()
            if key in plans:
                continue
            if key.scale > 1:
                plan = self._reduced[1][key]
            elif crop != self.grid and not self._is_settled(key, crop):
                return None
            elif thick and key.refined:
                plan = _refined(thick.plan(key), *self._reduced)
            else:
                plan = thin.plan(key)
                plan = dataclasses.replace(plan, after=plan.after + thick.touched(plan)) if thick else plan
            plans[key] = plan
            pending += plan.waits_for
        return plans

    def _is_settled(self, key: WindowKey, crop: Rect) -> bool:
        """Tell whether a crop holds all the cells that bear on a window."""
        tile = Rect(key.row, key.column, key.row + 1, key.column + 1).scaled(self.side)
        bearing = tile.grown(self.reach) & self.grid
        return bearing == bearing & crop

    def _thick_zone(self, depths: Ints) -> Flags | None:
        """Flag the cells whose damage is filled from a coarser scale, if there are any."""
        return widened(depths >= self.thick, self.thick + 1) if depths.max() >= self.thick else None

    @functools.cached_property
    def _reduced(self) -> tuple[TileOwners, Plans]:
        """These are the owners of the cells of the finest reduced scale, and the windows of all reduced scales."""
        sums, deepest = self._thick_damage()
        scales = [1, STEP]
        while deepest / scales[-1] > 0.6 * self.thick:
            scales[-1:] = [scales[-1], 2 * scales[-1]] if scales[-1] == STEP * scales[-2] else [2 * scales[-1]]

        def owners_at(scale: int, refined: bool) -> TileOwners:
            counts = (-(-_summed(sums, scale // STEP) // scale**2)).astype(np.uint16)  # so that no damage is lost
            damage = DamageMap(Rect.of(self.damage.shape).reduced(scale).shape, counts)
            context = CELL if refined else self.context
            return TileOwners(damage, scale, refined, self.side, context, Rect.of(counts.shape))

        owners = owners_at(scales[-1], False)
        plans = {key: owners.plan(key) for key in owners.boxes}
        for scale in reversed(scales[1:-1]):
            coarser = owners
            owners = owners_at(scale, True)
            plans |= {key: _refined(owners.plan(key), coarser, plans) for key in owners.boxes}
        return owners, plans

    def _thick_damage(self) -> tuple[Counts, int]:
        """Count the thick damage in each STEP × STEP cells of the whole scan, and find its greatest depth."""
        sums = np.zeros(self.grid.reduced(STEP).shape, np.uint16)
        deepest = 0
        for cells in parts.cut(self.grid, (parts.PART // CELL,) * 2):
            margin = 2 * self.thick + 1
            while True:  # a depth that is greater than the margin may be due to the crop
                crop = cells.grown(margin) & self.grid
                damage = self.damage.crop(crop)
                depths = _depths(damage)
                inside = cells.within(crop)
                if depths[inside].max() <= margin or crop == self.grid:
                    break
                margin *= 2
            deepest = max(deepest, int(depths[inside].max()))
            if (zone := self._thick_zone(depths)) is not None:
                sums[cells.reduced(STEP).slices] = _summed((damage.counts * zone)[inside], STEP)
        return sums, deepest


def _depths(damage: DamageMap) -> Ints:
    return depths_of(damage.counts > damage.areas() * 0.97)


def _summed(counts: Counts, factor: int) -> Ints:
    rows, columns = (np.arange(0, size, factor) for size in counts.shape)
    return np.add.reduceat(np.add.reduceat(counts, rows, axis=0, dtype=np.int64), columns, axis=1)


def _refined(plan: WindowPlan, coarser: TileOwners, known: Plans) -> WindowPlan:
    """Make a window wait for the windows of the coarser scale that lie over it."""
    scale = plan.key.scale
    keys = coarser.owning(plan.rect.reduced(coarser.scale // scale * CELL))
    bound = Rect.around([plan.rect.scaled(scale), *(known[key].reads() for key in keys)])
    return dataclasses.replace(plan, coarser=keys, bound=bound)
