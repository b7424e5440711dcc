"""From a map of the damage to windows. Arithmetic only: no pixel is read and no task is made.

The scan is cut into square tiles, whatever its chunks are. Touching damaged cells form a connected component. One no
larger than a tile goes whole to the tile at its centre; a longer one is cut at tile borders. Tiles are coloured by
the parity of their row and column, and a piece waits only for touching pieces of a lower colour: four waves at most.

Damage too thick for a window is planned in the same way on a reduced scan, and again on each of the finer
scales on the way back, where every window refines the fill of the scale before.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Ints
from scanmend.graphs.plan.damage_map import CELL, DamageMap
from scanmend.rect import Rect

TOUCHING = np.ones((3, 3), bool)
THICK = 5  # cells from the nearest known pixel at which damage is too thick for a full-size tile
STEP = 4  # the largest ratio between one scale and the next


class WindowKey(NamedTuple):
    """The name of a window."""

    scale: int  # pixels of the scan for each of its own
    refined: bool
    row: int
    column: int

    @property
    def wave(self) -> int:
        return 2 * (self.row % 2) + self.column % 2


@dataclass(frozen=True, eq=False)
class WindowPlan:
    """Where one window lies, and which damage it answers for."""

    key: WindowKey
    rect: Rect  # in pixels of its own scale, starting on a cell border
    owned: Flags  # for each cell of `rect`: its damage is this window's to deliver
    worked: Flags  # the owned cells and a rim, filled too so that the fill does not end at a cut
    damage: int  # about how many pixels it fills
    after: tuple[WindowKey, ...] = ()  # the windows whose fills this one sees as known
    coarser: tuple[WindowKey, ...] = ()  # the windows of the scale before that lie over it
    bound: Rect | None = None  # in pixels of the scan: all that a refined window may come to read

    def extent(self) -> Rect:
        """The part of `rect` that holds all owned pixels."""
        cells = bounds(self.owned).scaled(CELL)
        top, left = self.rect[:2]
        return Rect(top + cells.top, left + cells.left, top + cells.bottom, left + cells.right) & self.rect

    def reads(self) -> Rect:
        return self.bound or self.rect.scaled(self.key.scale)


def plan_windows(damage_map: DamageMap, *, tile: int, context: int) -> list[WindowPlan]:
    """All windows, each after those that it depends on. `tile` is a multiple of CELL."""
    side, areas = tile // CELL, damage_map.areas()
    limit = max(2, min(THICK, side // 3))
    depths = depths_of(damage_map.counts > areas * 0.97)
    if depths.max() < limit:
        return _TileOwners(damage_map, 1, False, side).plans(context)
    zone = _widen(depths >= limit, limit + 1)
    scales = [1, STEP]
    while depths.max() / scales[-1] > 0.6 * limit:
        scales[-1:] = [scales[-1], 2 * scales[-1]] if scales[-1] == STEP * scales[-2] else [2 * scales[-1]]
    thick = DamageMap(damage_map.shape, damage_map.counts * zone)
    grid = _TileOwners(thick.reduced(scales[-1]), scales[-1], False, side)
    plans = grid.plans(context)
    for scale in reversed(scales[:-1]):
        coarser, grid, known = (
            grid,
            _TileOwners(thick.reduced(scale), scale, True, side),
            {plan.key: plan for plan in plans},
        )
        plans += [_refined(plan, coarser, known) for plan in grid.plans(CELL)]
    thin = _TileOwners(DamageMap(damage_map.shape, damage_map.counts * ~zone), 1, False, side)
    return plans + [dataclasses.replace(plan, after=plan.after + grid.touched(plan)) for plan in thin.plans(context)]


def bounds(flags: Flags) -> Rect:
    """The smallest rectangle around the set flags, of which there is at least one."""
    rows, columns = np.flatnonzero(flags.any(axis=1)), np.flatnonzero(flags.any(axis=0))
    return Rect(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)


class _TileOwners:
    """The damaged cells of one scale, shared out among tiles."""

    def __init__(self, damage_map: DamageMap, scale: int, refined: bool, side: int) -> None:
        self.damage_map, self.scale, self.refined = damage_map, scale, refined
        self.across = -(-damage_map.counts.shape[1] // side)
        self.owners = _assign_owners(damage_map.counts > 0, side, self.across)

    def keys(self, numbers: Ints) -> tuple[WindowKey, ...]:
        return tuple(
            WindowKey(self.scale, self.refined, *divmod(int(n) - 1, self.across)) for n in np.unique(numbers) if n
        )

    def touched(self, plan: WindowPlan) -> tuple[WindowKey, ...]:
        """The windows that own a cell next to one of the plan's."""
        return self.keys(self.owners[plan.rect.reduced(CELL).slices][_widen(plan.owned, 1)])

    def plans(self, context: int) -> list[WindowPlan]:
        counts, plans = self.damage_map.counts, []
        depths = depths_of(counts > self.damage_map.areas() // 2)
        for number, box in enumerate(ndimage.find_objects(self.owners), start=1):
            if box is None:
                continue
            (key,) = self.keys(np.array([number]))
            depth = 0 if self.refined else min(int(depths[box][self.owners[box] == number].max()), THICK - 1)
            cells = Rect(box[0].start, box[1].start, box[0].stop, box[1].stop).grown(-(-context // CELL) + 2 * depth)
            cells &= Rect.of(counts.shape)
            owned = self.owners[cells.slices] == number
            worked, rect = _widen(owned, 1 + depth // 2), cells.scaled(CELL) & Rect.of(self.damage_map.shape)
            plan = WindowPlan(key, rect, owned, worked, int(counts[cells.slices][worked].sum()))
            plans.append(dataclasses.replace(plan, after=tuple(p for p in self.touched(plan) if p.wave < key.wave)))
        return sorted(plans, key=lambda plan: plan.key.wave)


def _refined(plan: WindowPlan, coarser: _TileOwners, known: dict[WindowKey, WindowPlan]) -> WindowPlan:
    scale = plan.key.scale
    keys = coarser.keys(coarser.owners[plan.rect.reduced(coarser.scale // scale * CELL).slices])
    bound = Rect.around([plan.rect.scaled(scale), *(known[key].reads() for key in keys)])
    return dataclasses.replace(plan, coarser=keys, bound=bound)


def _assign_owners(damaged: Flags, side: int, across: int) -> Ints:
    """For each cell the number, from 1, of the tile that owns it, and 0 if it is clean."""
    components, _ = ndimage.label(damaged, TOUCHING)
    boxes = np.array([(y.start, x.start, y.stop, x.stop) for y, x in ndimage.find_objects(components)], int).reshape(
        -1, 4
    )
    centres = (boxes[:, :2] + boxes[:, 2:] - 1) // 2 // side
    fits = (boxes[:, 2:] - boxes[:, :2] <= side).all(axis=1)
    ys, xs = np.nonzero(damaged)
    component = components[ys, xs] - 1
    rows = np.where(fits[component], centres[component, 0], ys // side)
    columns = np.where(fits[component], centres[component, 1], xs // side)
    components[ys, xs] = rows * across + columns + 1
    return np.asarray(components, np.int32)


def depths_of(lost: Flags) -> Ints:
    """How many cells each cell is from one that is not lost."""
    if lost.all():
        return np.full(lost.shape, max(lost.shape), np.int32)
    return np.asarray(ndimage.distance_transform_cdt(lost, metric="chessboard"), np.int32)


def _widen(cells: Flags, by: int) -> Flags:
    return np.asarray(ndimage.maximum_filter(cells, size=2 * by + 1, mode="constant"))
