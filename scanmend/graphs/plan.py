"""From a survey to windows. Arithmetic only: no pixel is read and no task is made.

The scan is cut into square tiles, whatever its chunks are. Touching damaged cells form a blot. A blot no larger
than a tile goes whole to the tile at its centre; a longer one is cut at tile borders. Tiles are coloured by the
parity of their row and column, and a piece waits only for touching pieces of a lower colour: four waves at most.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Ints
from scanmend.graphs.survey import CELL, Survey
from scanmend.rect import Rect

TOUCHING = np.ones((3, 3), bool)
Tile = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Site:
    """Where one window lies, and which damage it answers for."""

    tile: Tile
    rect: Rect  # in pixels, starting on a cell border
    owned: Flags  # for each cell of `rect`: its damage is this window's to deliver
    worked: Flags  # the owned cells and a rim, filled too so that the fill does not end at a cut
    after: tuple[Tile, ...]  # the windows whose fills this one sees as known

    def extent(self) -> Rect:
        """The part of `rect` that holds all owned pixels."""
        cells = bounds(self.owned).scaled(CELL)
        top, left = self.rect[:2]
        return Rect(top + cells.top, left + cells.left, top + cells.bottom, left + cells.right) & self.rect


def plan(survey: Survey, *, tile: int, context: int) -> list[Site]:
    """One site for each tile that owns damage, earlier waves first. `tile` is a multiple of CELL."""
    side, grid = tile // CELL, Rect.of(survey.counts.shape)
    across = -(-grid.right // side)
    owners = _assign_owners(survey.counts > 0, side, across)
    depths = _depths(survey)
    sites = []
    for number, box in enumerate(ndimage.find_objects(owners), start=1):
        if box is None:
            continue
        place = divmod(number - 1, across)
        depth = int(depths[box][owners[box] == number].max())
        rim = 1 + depth // 2
        margin = -(-context // CELL) + 2 * depth
        cells = Rect(box[0].start, box[1].start, box[0].stop, box[1].stop).grown(margin) & grid
        nearby = owners[cells.slices]
        owned = nearby == number
        touched = (divmod(int(other) - 1, across) for other in np.unique(nearby[_widen(owned, 1)]) if other)
        after = tuple(other for other in touched if wave(other) < wave(place))
        sites.append(Site(place, cells.scaled(CELL) & Rect.of(survey.shape), owned, _widen(owned, rim), after))
    return sorted(sites, key=lambda site: wave(site.tile))


def wave(tile: Tile) -> int:
    return 2 * (tile[0] % 2) + tile[1] % 2


def bounds(flags: Flags) -> Rect:
    """The smallest rectangle around the set flags, of which there is at least one."""
    rows, columns = np.flatnonzero(flags.any(axis=1)), np.flatnonzero(flags.any(axis=0))
    return Rect(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)


def _assign_owners(damaged: Flags, side: int, across: int) -> Ints:
    """For each cell the number, from 1, of the tile that owns it, and 0 if it is clean."""
    blots, _ = ndimage.label(damaged, TOUCHING)
    boxes = np.array([(y.start, x.start, y.stop, x.stop) for y, x in ndimage.find_objects(blots)], int).reshape(-1, 4)
    centres = (boxes[:, :2] + boxes[:, 2:] - 1) // 2 // side
    fits = (boxes[:, 2:] - boxes[:, :2] <= side).all(axis=1)
    ys, xs = np.nonzero(damaged)
    blot = blots[ys, xs] - 1
    rows = np.where(fits[blot], centres[blot, 0], ys // side)
    columns = np.where(fits[blot], centres[blot, 1], xs // side)
    blots[ys, xs] = rows * across + columns + 1
    return np.asarray(blots, np.int32)


def _depths(survey: Survey) -> Ints:
    """How many cells each cell is from one that is mostly known."""
    lost = survey.counts > survey.areas() // 2
    if lost.all():
        return np.full(lost.shape, max(lost.shape), np.int32)
    return np.asarray(ndimage.distance_transform_cdt(lost, metric="chessboard"), np.int32)


def _widen(cells: Flags, by: int) -> Flags:
    return np.asarray(ndimage.maximum_filter(cells, size=2 * by + 1, mode="constant"))
