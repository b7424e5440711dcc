"""From a survey to windows. Arithmetic only: no pixel is read and no task is made.

The scan is cut into square tiles, whatever its chunks are. Touching damaged cells form a blot. A blot no larger
than a tile goes whole to the tile at its centre; a longer one is cut at tile borders. Tiles are coloured by the
parity of their row and column, and a piece waits only for touching pieces of a lower colour: four waves at most.

Damage too thick for a window is planned in the same way on a reduced scan, and again on each of the finer
scales on the way back, where every window is guided by the fill of the scale before.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Ints
from scanmend.graphs.survey import CELL, Survey
from scanmend.rect import Rect

TOUCHING = np.ones((3, 3), bool)
THICK = 5  # cells from the nearest known pixel at which damage is too thick for a full-size tile
STEP = 4  # the largest ratio between one scale and the next


class Place(NamedTuple):
    """The name of a window."""

    scale: int  # pixels of the scan for each of its own
    guided: bool
    row: int
    column: int

    @property
    def wave(self) -> int:
        return 2 * (self.row % 2) + self.column % 2


@dataclass(frozen=True, eq=False)
class Site:
    """Where one window lies, and which damage it answers for."""

    place: Place
    rect: Rect  # in pixels of its own scale, starting on a cell border
    owned: Flags  # for each cell of `rect`: its damage is this window's to deliver
    worked: Flags  # the owned cells and a rim, filled too so that the fill does not end at a cut
    damage: int  # about how many pixels it fills
    after: tuple[Place, ...] = ()  # the windows whose fills this one sees as known
    guides: tuple[Place, ...] = ()  # the windows of the scale before that lie over it
    bound: Rect | None = None  # in pixels of the scan: all that a guided window may come to read

    def extent(self) -> Rect:
        """The part of `rect` that holds all owned pixels."""
        cells = bounds(self.owned).scaled(CELL)
        top, left = self.rect[:2]
        return Rect(top + cells.top, left + cells.left, top + cells.bottom, left + cells.right) & self.rect

    def reads(self) -> Rect:
        return self.bound or self.rect.scaled(self.place.scale)


def plan(survey: Survey, *, tile: int, context: int) -> list[Site]:
    """All windows, each after those that it depends on. `tile` is a multiple of CELL."""
    side, areas = tile // CELL, survey.areas()
    limit = max(2, min(THICK, side // 3))
    depths = _depths(survey.counts > areas * 0.97)
    if depths.max() < limit:
        return _Grid(survey, 1, False, side).sites(context)
    zone = _widen(depths >= limit, limit + 1)
    scales = [1, STEP]
    while depths.max() / scales[-1] > 0.6 * limit:
        scales[-1:] = [scales[-1], 2 * scales[-1]] if scales[-1] == STEP * scales[-2] else [2 * scales[-1]]
    thick = Survey(survey.shape, survey.counts * zone)
    grid = _Grid(thick.reduced(scales[-1]), scales[-1], False, side)
    sites = grid.sites(context)
    for scale in reversed(scales[:-1]):
        coarser, grid, known = (
            grid,
            _Grid(thick.reduced(scale), scale, True, side),
            {site.place: site for site in sites},
        )
        sites += [_guided(site, coarser, known) for site in grid.sites(CELL)]
    thin = _Grid(Survey(survey.shape, survey.counts * ~zone), 1, False, side)
    return sites + [dataclasses.replace(site, after=site.after + grid.touched(site)) for site in thin.sites(context)]


def bounds(flags: Flags) -> Rect:
    """The smallest rectangle around the set flags, of which there is at least one."""
    rows, columns = np.flatnonzero(flags.any(axis=1)), np.flatnonzero(flags.any(axis=0))
    return Rect(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)


class _Grid:
    """The damaged cells of one scale, shared out among tiles."""

    def __init__(self, survey: Survey, scale: int, guided: bool, side: int) -> None:
        self.survey, self.scale, self.guided = survey, scale, guided
        self.across = -(-survey.counts.shape[1] // side)
        self.owners = _assign_owners(survey.counts > 0, side, self.across)

    def places(self, numbers: Ints) -> tuple[Place, ...]:
        return tuple(Place(self.scale, self.guided, *divmod(int(n) - 1, self.across)) for n in np.unique(numbers) if n)

    def touched(self, site: Site) -> tuple[Place, ...]:
        """The windows that own a cell next to one of the site's."""
        return self.places(self.owners[site.rect.reduced(CELL).slices][_widen(site.owned, 1)])

    def sites(self, context: int) -> list[Site]:
        counts, sites = self.survey.counts, []
        depths = _depths(counts > self.survey.areas() // 2)
        for number, box in enumerate(ndimage.find_objects(self.owners), start=1):
            if box is None:
                continue
            (place,) = self.places(np.array([number]))
            depth = 0 if self.guided else min(int(depths[box][self.owners[box] == number].max()), THICK - 1)
            cells = Rect(box[0].start, box[1].start, box[0].stop, box[1].stop).grown(-(-context // CELL) + 2 * depth)
            cells &= Rect.of(counts.shape)
            owned = self.owners[cells.slices] == number
            worked, rect = _widen(owned, 1 + depth // 2), cells.scaled(CELL) & Rect.of(self.survey.shape)
            site = Site(place, rect, owned, worked, int(counts[cells.slices][worked].sum()))
            sites.append(dataclasses.replace(site, after=tuple(p for p in self.touched(site) if p.wave < place.wave)))
        return sorted(sites, key=lambda site: site.place.wave)


def _guided(site: Site, coarser: _Grid, known: dict[Place, Site]) -> Site:
    scale = site.place.scale
    guides = coarser.places(coarser.owners[site.rect.reduced(coarser.scale // scale * CELL).slices])
    edges = np.array([site.rect.scaled(scale), *(known[place].reads() for place in guides)])
    bound = Rect(*edges[:, :2].min(axis=0).tolist(), *edges[:, 2:].max(axis=0).tolist())
    return dataclasses.replace(site, guides=guides, bound=bound)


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


def _depths(lost: Flags) -> Ints:
    """How many cells each cell is from one that is not lost."""
    if lost.all():
        return np.full(lost.shape, max(lost.shape), np.int32)
    return np.asarray(ndimage.distance_transform_cdt(lost, metric="chessboard"), np.int32)


def _widen(cells: Flags, by: int) -> Flags:
    return np.asarray(ndimage.maximum_filter(cells, size=2 * by + 1, mode="constant"))
