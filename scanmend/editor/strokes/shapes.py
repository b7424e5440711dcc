"""A shape says which pixels a gesture covers.

A pixel is covered if its centre is, and pixel (0, 0) has its centre at (0.5, 0.5).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.rect import Rect

TILE = 512
BATCH = 256  # segments that are worked on together
Index = tuple[int, int]  # a tile's row and column


class Shape(Protocol):
    def tiles(self, whole: Rect) -> list[Index]:
        """Return the tiles that the shape may touch."""

    def covers(self, rect: Rect) -> Flags: ...


@dataclass(frozen=True, eq=False)
class Brush:
    """A brush stroke covers everything within `radius` of the line through its points."""

    points: Floats  # (n, 2), as x and y
    radius: float

    def tiles(self, whole: Rect) -> list[Index]:
        box = _box(self.points, self.radius) & whole
        return [index for index, tile in box.tiles(TILE, TILE) if box.area and len(self._near(tile)[0])]

    def covers(self, rect: Rect) -> Flags:
        (starts, ends) = self._near(rect)
        rows = np.arange(rect.top, rect.bottom) + 0.5
        steps = np.zeros((rect.shape[0], rect.shape[1] + 1), np.int32)
        for first in range(0, len(starts), BATCH):
            left, right = self._spans(starts[first : first + BATCH], ends[first : first + BATCH], rows)
            hit = np.nonzero(~np.isnan(left))
            np.add.at(steps, (hit[1], _columns(np.ceil(left[hit] - 0.5), rect)), 1)
            np.add.at(steps, (hit[1], _columns(np.floor(right[hit] + 0.5), rect)), -1)
        covered = np.zeros(rect.shape, bool)
        used = np.flatnonzero(steps.any(axis=1))
        covered[used] = steps[used].cumsum(axis=1)[:, :-1] > 0
        # The smallest brush could pass between all centres.
        xs, ys = (np.floor(self.points).astype(int) - (rect.left, rect.top)).T
        inside = (xs >= 0) & (xs < rect.shape[1]) & (ys >= 0) & (ys < rect.shape[0])
        covered[ys[inside], xs[inside]] = True
        return covered

    def _near(self, rect: Rect) -> tuple[Floats, Floats]:
        """Return the start and end points of the segments that may reach the rectangle."""
        starts, ends = (self.points[:-1], self.points[1:]) if len(self.points) > 1 else (self.points, self.points)
        low, high = np.array([rect.left, rect.top]) - self.radius, np.array([rect.right, rect.bottom]) + self.radius
        boxed = ((np.maximum(starts, ends) >= low) & (np.minimum(starts, ends) <= high)).all(axis=1)
        normals = (ends - starts)[:, ::-1] * (1, -1)
        beside = abs((normals * ((low + high) / 2 - starts)).sum(axis=1)) <= abs(normals) @ ((high - low) / 2)
        return starts[boxed & beside], ends[boxed & beside]

    def _spans(self, starts: Floats, ends: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return the left and right x between which each thick segment covers each row, or NaN where it misses."""
        with np.errstate(invalid="ignore", divide="ignore"):
            along = ends - starts
            aside = along[:, ::-1] * (1, -1) * self.radius / np.sqrt((along**2).sum(axis=1, keepdims=True))
            found = [_crossings(starts + side, ends + side, rows) for side in (aside, -aside)]
            for centres in (starts, ends):
                half = np.sqrt(self.radius**2 - (rows - centres[:, 1:]) ** 2)
                found += [centres[:, :1] - half, centres[:, :1] + half]
        return np.fmin.reduce(found), np.fmax.reduce(found)


@dataclass(frozen=True, eq=False)
class Lasso:
    """A lasso covers all that its closed line winds around, so a loop that is drawn twice leaves no hole."""

    points: Floats

    def tiles(self, whole: Rect) -> list[Index]:
        box = _box(self.points, 0) & whole
        return [index for index, _ in box.tiles(TILE, TILE) if box.area]

    def covers(self, rect: Rect) -> Flags:
        edges = np.stack([self.points, np.roll(self.points, -1, axis=0)])
        rows = np.arange(rect.top, rect.bottom) + 0.5
        edges = edges[:, (edges[..., 1].max(axis=0) >= rect.top) & (edges[..., 1].min(axis=0) <= rect.bottom)]
        winding = np.zeros((rect.shape[0], rect.shape[1] + 1), np.int32)
        for first in range(0, edges.shape[1], BATCH):
            starts, ends = edges[:, first : first + BATCH]
            xs = _crossings(starts, ends, rows)
            hit = np.nonzero(~np.isnan(xs))
            turns = np.where(ends[:, 1] > starts[:, 1], 1, -1)[hit[0]]
            np.add.at(winding, (hit[1], _columns(np.ceil(xs[hit] - 0.5), rect)), turns)
        return np.asarray(winding.cumsum(axis=1)[:, :-1] != 0)


@dataclass(frozen=True, eq=False)
class Runs:
    """This shape lists its pixels in run-length encoding."""

    runs: Ints  # (n, 3), as y, the first x, and the length

    @classmethod
    def of(cls, parts: list[tuple[Rect, Flags]]) -> "Runs":
        found = [np.empty((0, 3), np.int64)]
        for rect, flags in parts:
            ys, xs = np.nonzero(np.diff(flags, axis=1, prepend=False, append=False))
            found.append(np.stack([ys[::2] + rect.top, xs[::2] + rect.left, xs[1::2] - xs[::2]], axis=1))
        return cls(np.concatenate(found))

    def tiles(self, whole: Rect) -> list[Index]:
        ys, xs, lengths = self.runs.T
        spans = np.unique(np.stack([ys, xs, xs + lengths - 1], axis=1) // TILE, axis=0).tolist()
        return sorted({(row, column) for row, first, last in spans for column in range(first, last + 1)})

    def covers(self, rect: Rect) -> Flags:
        ys, xs, lengths = self.runs[(self.runs[:, 0] >= rect.top) & (self.runs[:, 0] < rect.bottom)].T
        steps = np.zeros((rect.shape[0], rect.shape[1] + 1), np.int32)
        np.add.at(steps, (ys - rect.top, _columns(xs, rect)), 1)
        np.add.at(steps, (ys - rect.top, _columns(xs + lengths, rect)), -1)
        return np.asarray(steps.cumsum(axis=1)[:, :-1] > 0)


def tile_rect(index: Index, whole: Rect) -> Rect:
    return Rect(*index, index[0] + 1, index[1] + 1).scaled(TILE) & whole


def _crossings(starts: Floats, ends: Floats, rows: Floats) -> Floats:
    """Return the x at which each segment crosses each row, or NaN. A corner counts for one of its segments only."""
    (x0, y0), (x1, y1) = starts.T[..., None], ends.T[..., None]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where((y0 <= rows) != (y1 <= rows), x0 + (rows - y0) * (x1 - x0) / (y1 - y0), np.nan)


def _columns(xs: Floats | Ints, rect: Rect) -> Ints:
    return np.asarray((xs - rect.left).clip(0, rect.shape[1]), np.intp)


def _box(points: Floats, margin: float) -> Rect:
    (left, top), (right, bottom) = np.floor(points.min(axis=0) - margin), np.floor(points.max(axis=0) + margin)
    return Rect(int(top), int(left), int(bottom) + 1, int(right) + 1)
