"""A mark is a connected component of a mask. These functions find marks of any length one tile at a time."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from scanmend.arrays import Flags, Ints, Pixels
from scanmend.editor.strokes.masks import Masks
from scanmend.editor.strokes.shapes import TILE, Index, Runs, tile_rect
from scanmend.engine.cache import Cache
from scanmend.graphs.plan.windows import TOUCHING
from scanmend.rect import Rect


class TileComponents(NamedTuple):
    """This lists the components in a tile and a rim of one pixel, through which they join those of other tiles."""

    table: Ints  # (component, 6): top, left, bottom, right, area inside the tile, flat index of the first pixel
    shared: Ints  # (pixel, 2): for each pixel near the border, its flat index in the scan and its component


def marks_at(read: Callable[[Rect], Pixels], whole: Rect, points: Iterable[tuple[int, int]]) -> Runs:
    """Return the pixels of every mark that contains one of the (y, x) points."""
    pending: dict[Index, list[tuple[int, int]]] = {}
    found: dict[Index, Flags] = {}

    def visit(places: Iterable[tuple[int, int]]) -> None:
        for y, x in places:
            index = y // TILE, x // TILE
            if index not in found or not found[index][y % TILE, x % TILE]:
                pending.setdefault(index, []).append((y, x))

    visit(points)
    while pending:
        index, seeds = pending.popitem()
        tile = tile_rect(index, whole)
        rect = tile.grown(1) & whole
        labels, _ = ndimage.label(read(rect), TOUCHING)
        own = np.isin(labels, labels[tuple((np.array(seeds) - rect[:2]).T)]) & (labels > 0)
        found[index] = own[tile.within(rect)] | found.get(index, False)
        own[tile.within(rect)] = False
        visit((np.argwhere(own) + rect[:2]).tolist())
    return Runs.of([(tile_rect(index, whole), flags) for index, flags in sorted(found.items())])


def nearest_marked(masks: Masks, y: int, x: int, reach: int) -> tuple[int, int] | None:
    """Return the damaged pixel nearest to (y, x) within `reach`, since a click seldom hits a speck exactly."""
    rect = Rect(y, x, y + 1, x + 1).grown(reach) & masks.whole
    places = np.argwhere(masks.damage(rect)) + rect[:2]
    if not len(places):
        return None
    y, x = places[((places - (y, x)) ** 2).sum(axis=1).argmin()].tolist()
    return y, x


def by_size(masks: Masks, cache: Cache[TileComponents]) -> Ints:
    """Return one row for each mark, from the largest to the smallest, with the columns of `TileComponents.table`."""
    tiles = [
        cache.get(masks.version(index) + _neighbours(masks, index), lambda: _components(masks, index))  # noqa: B023
        for index in masks.tiles(masks.whole)
        if masks.counts(index).damaged is not None
    ]
    if not tiles:
        return np.empty((0, 6), np.int64)
    table = np.concatenate([tile.table for tile in tiles])
    firsts = np.cumsum([0, *(len(t.table) for t in tiles)])
    shared = np.concatenate([tile.shared + np.array([0, first]) for tile, first in zip(tiles, firsts, strict=False)])
    pixels, components = shared[shared[:, 0].argsort()].T
    same = np.flatnonzero(pixels[1:] == pixels[:-1])
    links = sparse.coo_array(
        (np.ones(len(same), bool), (components[same], components[same + 1])), shape=(len(table),) * 2
    )
    _, owners = connected_components(links, directed=False)
    order = owners.argsort()
    table = table[order]
    starts = np.flatnonzero(np.diff(owners[order], prepend=-1))
    joins = (np.minimum, np.minimum, np.maximum, np.maximum, np.add, np.minimum)
    marks = np.stack([join.reduceat(column, starts) for join, column in zip(joins, table.T, strict=True)], axis=1)
    return np.asarray(marks[np.lexsort((marks[:, 5], -marks[:, 4]))])


def rank_beside(marks: Ints, pixels: int, first: int, step: int) -> int | None:
    """Return the rank of the mark before or after one with this area and first pixel, which need not exist any more.

    With a `step` of 0, return the rank of that mark itself, or None if it has gone.
    """
    areas, firsts = marks[:, 4:].T
    if step == 0:
        return next(iter(np.flatnonzero(firsts == first).tolist()), None)
    before = (areas > pixels) | ((areas == pixels) & (firsts < first + (step > 0)))
    return int(before.sum()) - (step < 0)


def _neighbours(masks: Masks, index: Index) -> tuple[object, ...]:
    return tuple(masks.version(other)[2] for other in masks.tiles(tile_rect(index, masks.whole).grown(1)))


def _components(masks: Masks, index: Index) -> TileComponents:
    tile = tile_rect(index, masks.whole)
    rect = tile.grown(1) & masks.whole
    labels, count = ndimage.label(masks.damage(rect), TOUCHING)
    boxes = np.array([(y.start, x.start, y.stop, x.stop) for y, x in ndimage.find_objects(labels)], np.int64)
    areas = np.bincount(labels[tile.within(rect)].ravel(), minlength=count + 1)[1:]
    ys, xs = np.nonzero(labels)
    pixels = np.stack([(ys + rect.top) * masks.whole.right + xs + rect.left, labels[ys, xs] - 1], axis=1)
    firsts = pixels[np.unique(pixels[:, 1], return_index=True)[1], 0]
    at_border = (ys < 2) | (xs < 2) | (ys >= rect.shape[0] - 2) | (xs >= rect.shape[1] - 2)
    return TileComponents(np.column_stack([boxes + rect[:2] * 2, areas, firsts]), pixels[at_border])
