"""Planning the windows over one rectangle of a scan, from the damage near it.

Damage too thick for a window is planned on a reduced scan, and again on each of the finer scales on the way back,
where every window refines the fill of the scale before. The scales depend on the thickest hole anywhere, so the first
thick hole that is met makes the planner look at the whole map.
"""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from scanmend.arrays import Flags, Ints
from scanmend.engine import parts
from scanmend.graphs.plan.damage_map import CELL, Counts, DamageMap, LazyDamageMap
from scanmend.graphs.plan.windows import THICK, TileOwners, WindowKey, WindowPlan, depths_of, widened
from scanmend.rect import Rect

STEP = 4  # the largest ratio between one scale and the next
# Tiles between a rectangle and the farthest window that it may wait for: one for overhanging damage, three waves,
# two from thin damage to the thick hole that it touches, and that hole's three waves.
FARTHEST = 9
Plans = Mapping[WindowKey, WindowPlan]


def plan_windows(damage_map: DamageMap, *, tile: int, context: int) -> list[WindowPlan]:
    """All windows, each after those that it depends on. `tile` is a multiple of CELL."""
    return list(Planner(damage_map, tile, context).windows(Rect.of(damage_map.shape)).values())


def in_order(plans: Plans) -> dict[WindowKey, WindowPlan]:
    """Each after those that it depends on."""
    return {key: plans[key] for key in sorted(plans, key=lambda key: (-key.scale, not key.refined, key.wave, key))}


class Planner:
    """A window is the same whichever rectangle it is planned for."""

    def __init__(self, damage: DamageMap | LazyDamageMap, tile: int, context: int) -> None:
        self.damage, self.side, self.context = damage, tile // CELL, context
        self.grid, self.limit = Rect.of(damage.shape).reduced(CELL), max(2, min(THICK, self.side // 3))

    def windows(self, rect: Rect) -> dict[WindowKey, WindowPlan]:
        """Those whose extent touches the rectangle, and all that they wait for, each after those that it depends on."""
        cells = rect.reduced(CELL)
        margin = FARTHEST * self.side + reach(self.side, self.context)
        crop = cells.grown(margin).reduced(self.side).scaled(self.side) & self.grid
        damage = self.damage.crop(crop)
        thin, thick = damage, None
        if (zone := self._zone(_depths(damage))) is not None:
            thin = DamageMap(damage.shape, damage.counts * ~zone)
            thick = TileOwners(DamageMap(damage.shape, damage.counts * zone), 1, True, self.side, CELL, crop)
        own = TileOwners(thin, 1, False, self.side, self.context, crop)
        plans, pending = dict[WindowKey, WindowPlan](), own.reaching(cells) + (thick.reaching(cells) if thick else [])
        while pending:
            if (key := pending.pop()) in plans:
                continue
            if key.scale > 1:
                plan = self._reduced[1][key]
            elif thick and key.refined:
                plan = _refined(thick.plan(key), *self._reduced)
            else:
                plan = own.plan(key)
                plan = dataclasses.replace(plan, after=plan.after + thick.touched(plan)) if thick else plan
            plans[key] = plan
            pending += (*plan.after, *plan.coarser)
        return in_order(plans)

    def _zone(self, depths: Ints) -> Flags | None:
        """The cells whose damage is filled from a coarser scale."""
        return widened(depths >= self.limit, self.limit + 1) if depths.max() >= self.limit else None

    @functools.cached_property
    def _reduced(self) -> tuple[TileOwners, Plans]:
        """The windows of all reduced scales, and who owns the cells of the finest of those."""
        sums, deepest = self._thick_damage()
        scales = [1, STEP]
        while deepest / scales[-1] > 0.6 * self.limit:
            scales[-1:] = [scales[-1], 2 * scales[-1]] if scales[-1] == STEP * scales[-2] else [2 * scales[-1]]

        def owners_at(scale: int, refined: bool) -> TileOwners:
            counts = (-(-_summed(sums, scale // STEP) // scale**2)).astype(np.uint16)  # so that no damage is lost
            damage = DamageMap(Rect.of(self.damage.shape).reduced(scale).shape, counts)
            context = CELL if refined else self.context
            return TileOwners(damage, scale, refined, self.side, context, Rect.of(counts.shape))

        owners = owners_at(scales[-1], False)
        plans = {key: owners.plan(key) for key in owners.boxes}
        for scale in reversed(scales[1:-1]):
            coarser, owners = owners, owners_at(scale, True)
            plans |= {key: _refined(owners.plan(key), coarser, plans) for key in owners.boxes}
        return owners, plans

    def _thick_damage(self) -> tuple[Counts, int]:
        """Its pixels in each square of STEP cells, and the greatest depth."""
        sums, deepest, side = np.zeros(self.grid.reduced(STEP).shape, np.uint16), 0, parts.PART // CELL
        for cells in parts.cut(self.grid, (side, side)):
            margin = 2 * self.limit + 1
            while True:  # a depth that is greater than the margin may be due to the crop
                damage = self.damage.crop(crop := cells.grown(margin) & self.grid)
                depths, inside = _depths(damage), cells.within(crop)
                if depths[inside].max() <= margin or crop == self.grid:
                    break
                margin *= 2
            deepest = max(deepest, int(depths[inside].max()))
            if (zone := self._zone(depths)) is not None:
                sums[cells.reduced(STEP).slices] = _summed((damage.counts * zone)[inside], STEP)
        return sums, deepest


def reach(side: int, context: int) -> int:
    """Cells from a tile, of `side` cells, beyond which nothing bears on its window.

    It owns marks that overhang by half a tile, whether a mark goes whole shows within one more, and a thick hole takes
    over the cells around it.
    """
    return side // 2 + max(side + 2 * THICK + 4, -(-context // CELL) + 2 * THICK)


def _depths(damage: DamageMap) -> Ints:
    return depths_of(damage.counts > damage.areas() * 0.97)


def _summed(counts: Counts, factor: int) -> Ints:
    rows, columns = (np.arange(0, size, factor) for size in counts.shape)
    return np.add.reduceat(np.add.reduceat(counts, rows, axis=0, dtype=np.int64), columns, axis=1)


def _refined(plan: WindowPlan, coarser: TileOwners, known: Plans) -> WindowPlan:
    scale = plan.key.scale
    keys = coarser.owning(plan.rect.reduced(coarser.scale // scale * CELL))
    bound = Rect.around([plan.rect.scaled(scale), *(known[key].reads() for key in keys)])
    return dataclasses.replace(plan, coarser=keys, bound=bound)
