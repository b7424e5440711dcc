"""This module shares the damaged cells out among windows.

This is arithmetic only: no pixel is read and no task is made.

The scan is cut into square tiles, whatever its chunks are. Touching damaged cells form a connected component. One no
larger than a tile goes whole to the tile at its centre; a longer one is cut at tile borders. The parity of a tile's
row and column puts it in one of four waves, and a window waits only for touching windows of an earlier wave.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Ints
from scanmend.graphs.plan.damage_map import CELL, DamageMap
from scanmend.rect import Rect

TOUCHING = np.ones((3, 3), bool)
THICK = 5  # cells from the nearest known pixel at which damage is too thick for a full-size tile


class WindowKey(NamedTuple):
    """A key is the name of a window."""

    scale: int  # pixels of the scan for each of its own
    refined: bool  # whether it starts from the fill of a coarser scale
    row: int
    column: int

    @property
    def wave(self) -> int:
        return 2 * (self.row % 2) + self.column % 2


@dataclass(frozen=True, eq=False)
class WindowPlan:
    """A plan says where one window lies, and which damage it answers for."""

    key: WindowKey
    rect: Rect  # in pixels of its own scale, starting on a cell border
    extent: Rect  # the part of `rect` that holds all owned pixels
    owned: Flags  # for each cell of `rect`: its damage is this window's to deliver
    worked: Flags  # the owned cells and a rim, filled too so that the fill does not end at a cut
    damage: int  # about how many pixels it fills
    after: tuple[WindowKey, ...] = ()  # the windows whose fills this one sees as known
    coarser: tuple[WindowKey, ...] = ()  # the windows of the scale before that lie over it
    bound: Rect | None = None  # in pixels of the scan: all that a refined window may come to read

    @property
    def waits_for(self) -> tuple[WindowKey, ...]:
        """These are the windows whose fills this one needs."""
        return self.after + self.coarser

    def reads(self) -> Rect:
        """Return the rectangle of the scan, at full size, outside which the window reads nothing."""
        return self.bound or self.rect.scaled(self.key.scale)

    def owns_any(self, cells: Rect) -> bool:
        own = self.rect.reduced(CELL)
        return bool((own & cells).area and self.owned[(own & cells).within(own)].any())


class TileOwners:
    """This shares the damaged cells of one scale out among tiles. The map is of `crop`, which starts on a tile."""

    def __init__(self, damage: DamageMap, scale: int, refined: bool, side: int, context: int, crop: Rect) -> None:
        self.counts = damage.counts
        self.scale = scale
        self.crop = crop
        self.margin = -(-context // CELL)
        self.pixels = Rect.of(damage.shape).moved(crop.top * CELL, crop.left * CELL)
        across = -(-crop.shape[1] // side)
        self.owners = _assign_owners(damage.counts > 0, side, across)
        self.depths = None if refined else depths_of(damage.counts > damage.areas() // 2)
        self.keys: dict[int, WindowKey] = {}  # by the numbers in `owners`
        self.boxes: dict[WindowKey, tuple[int, Rect]] = {}  # each window's number, and the rectangle around its cells
        for number, box in enumerate(ndimage.find_objects(self.owners), start=1):
            if box is not None:
                row, column = divmod(number - 1, across)
                key = self.keys[number] = WindowKey(scale, refined, crop.top // side + row, crop.left // side + column)
                self.boxes[key] = number, Rect(box[0].start, box[1].start, box[0].stop, box[1].stop).moved(*crop[:2])

    def reaching(self, cells: Rect) -> list[WindowKey]:
        """List the windows whose extent touches these cells."""
        return [key for key, (_, box) in self.boxes.items() if box.overlaps(cells)]

    def owning(self, cells: Rect) -> tuple[WindowKey, ...]:
        return self._keys(self.owners[cells.within(self.crop)])

    def touched(self, plan: WindowPlan) -> tuple[WindowKey, ...]:
        """List the windows that own a cell next to one of the plan's."""
        return self._keys(self.owners[plan.rect.reduced(CELL).within(self.crop)][widened(plan.owned, 1)])

    def plan(self, key: WindowKey) -> WindowPlan:
        number, box = self.boxes[key]
        at = box.within(self.crop)
        depth = 0 if self.depths is None else min(int(self.depths[at][self.owners[at] == number].max()), THICK - 1)
        cells = box.grown(self.margin + 2 * depth) & self.crop
        at = cells.within(self.crop)
        owners = self.owners[at]
        owned = owners == number
        near = widened(owned, 1)
        worked = widened(near, depth // 2)
        after = tuple(other for other in self._keys(owners[near]) if other.wave < key.wave)
        rect = cells.scaled(CELL) & self.pixels
        extent = box.scaled(CELL) & self.pixels
        return WindowPlan(key, rect, extent, owned, worked, int(self.counts[at][worked].sum()), after)

    def _keys(self, numbers: Ints) -> tuple[WindowKey, ...]:
        return tuple(self.keys[number] for number in sorted(set(numbers[numbers > 0].tolist())))


def _assign_owners(damaged: Flags, side: int, across: int) -> Ints:
    """Give each cell the number, from 1, of the tile that owns it, and 0 if it is clean."""
    components, _ = ndimage.label(damaged, TOUCHING)
    edges = [(y.start, x.start, y.stop, x.stop) for y, x in ndimage.find_objects(components)]
    boxes = np.array(edges, int).reshape(-1, 4)
    centres = (boxes[:, :2] + boxes[:, 2:] - 1) // 2 // side
    fits = (boxes[:, 2:] - boxes[:, :2] <= side).all(axis=1)
    ys, xs = np.nonzero(damaged)
    component = components[ys, xs] - 1
    rows = np.where(fits[component], centres[component, 0], ys // side)
    columns = np.where(fits[component], centres[component, 1], xs // side)
    components[ys, xs] = rows * across + columns + 1
    return np.asarray(components, np.int32)


def depths_of(lost: Flags) -> Ints:
    """Return each cell's distance, in cells, from the nearest one that is not wholly `lost`."""
    if not lost.any():
        return np.zeros(lost.shape, np.int32)
    if lost.all():
        return np.full(lost.shape, max(lost.shape), np.int32)
    return np.asarray(ndimage.distance_transform_cdt(lost, metric="chessboard"), np.int32)


def widened(cells: Flags, by: int) -> Flags:
    """Dilate flags by a square. On a window's few cells, shifts are several times faster than SciPy's filter."""
    for _ in range(by):
        rows = cells.copy()
        rows[1:] |= cells[:-1]
        rows[:-1] |= cells[1:]
        cells = rows.copy()
        cells[:, 1:] |= rows[:, :-1]
        cells[:, :-1] |= rows[:, 1:]
    return cells
