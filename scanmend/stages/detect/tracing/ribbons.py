"""A ribbon is the picture sampled along a line, with a row for each point of the line and columns that cross it.

A crack that runs roughly along the line is then a ridge down the ribbon, whatever its direction in the scan.
Points are (y, x) in the scan, with the centre of a pixel at whole numbers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats, Ints
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means
from scanmend.stages.numerics.jit import kernel

BORDER = 4  # columns on each side of a ribbon that are used up when its ridges are measured
PIECE = 512  # pixels of a long line whose surroundings are read at a time


class Picture(NamedTuple):
    """This gives the brightness of any rectangle of a scan, which may be too large for the memory."""

    whole: Rect
    read: Callable[[Rect], Floats]

    def ribbon(self, points: Floats, normals: Floats, half: int, scale: int) -> Floats:
        """Sample `half` columns on each side of the points, in the picture reduced `scale` times. Outside it is NaN."""
        area = (bounds(points, (half + 2) * scale) & self.whole).reduced(scale)
        if not area.area:
            return np.full((len(points), 2 * half + 1), np.nan, np.float32)
        plane = block_means(self.read(area.scaled(scale) & self.whole)[..., None], scale)[..., 0]
        places = (points + 0.5) / scale - 0.5 - area[:2]
        return _sampled(plane, np.ascontiguousarray(places, float), np.ascontiguousarray(normals, float), half)

    def ribbon_along(self, line: Floats, normals: Floats, half: int, scale: int) -> Floats:
        """Sample a line of any length, a piece at a time."""
        return np.concatenate([self.ribbon(line[rows], normals[rows], half, scale) for rows in pieces(line)])


def pieces(line: Floats) -> list[slice]:
    """Cut a line's points into stretches of about `PIECE` pixels."""
    starts = np.unique(distances_along(line) // PIECE, return_index=True)[1].tolist()
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], len(line)], strict=True)]


def bounds(points: Floats, margin: float) -> Rect:
    top, left = (math.floor(edge - margin) for edge in points.min(axis=0))
    bottom, right = (math.ceil(edge + margin) + 1 for edge in points.max(axis=0))
    return Rect(top, left, bottom, right)


def distances_along(line: Floats) -> Floats:
    return np.append(0, np.hypot(*np.diff(line, axis=0).T).cumsum())


def evened(line: Floats, spacing: float, smoothing: float) -> tuple[Floats, Floats]:
    """Give points at an even spacing along a line, smoothed over `smoothing` pixels, and the normal at each."""
    distances = distances_along(line)
    even = np.linspace(0, distances[-1], math.ceil(distances[-1] / spacing) + 1)
    points = np.column_stack([np.interp(even, distances, axis) for axis in line.T])
    margin = math.ceil(4 * smoothing / spacing) + 1
    padded = np.pad(points, [(margin, margin), (0, 0)], "reflect", reflect_type="odd")  # so the ends stay in place
    smooth = ndimage.gaussian_filter1d(padded, smoothing / spacing, axis=0)
    return smooth[margin:-margin], normals_of(np.gradient(smooth, axis=0)[margin:-margin])


def normals_of(headings: Floats) -> Floats:
    angles = np.arctan2(headings[..., 0], headings[..., 1])
    return np.stack([np.cos(angles), -np.sin(angles)], axis=-1)


def step_means(rows: Floats, step: int) -> Floats:
    return np.asarray(rows[: len(rows) // step * step].reshape(-1, step, rows.shape[1]).mean(axis=1))


@kernel
def best_path(gains: Floats, turn_cost: float, start: int) -> Ints:
    """Give the column in each row of the path that gains most, by Viterbi's algorithm.

    The path moves one column a row at most, and pays `turn_cost` for that. It comes from the column `start`, or from
    any column if that is negative.
    """
    rows, columns = gains.shape
    totals = np.full((2, columns + 2), -np.inf)
    for column in range(columns):
        totals[0, column + 1] = 0 if start < 0 or column == start else -np.inf
    moves = np.zeros((rows, columns), np.int8)
    for row in range(rows):
        before = totals[row % 2]
        for column in range(columns):
            best = before[column + 1]
            for move in (-1, 1):
                if before[column + 1 + move] - turn_cost > best:
                    best = before[column + 1 + move] - turn_cost
                    moves[row, column] = move
            totals[1 - row % 2, column + 1] = best + gains[row, column]
    path = np.empty(rows, np.int64)
    column = int(np.argmax(totals[rows % 2])) - 1
    for row in range(rows - 1, -1, -1):
        path[row] = column
        column += moves[row, column]
    return path


@kernel
def _sampled(plane: Floats, places: Floats, normals: Floats, half: int) -> Floats:
    height, width = plane.shape
    ribbon = np.full((len(places), 2 * half + 1), np.nan, np.float32)
    for row in range(len(places)):
        for column in range(2 * half + 1):
            y = places[row, 0] + (column - half) * normals[row, 0]
            x = places[row, 1] + (column - half) * normals[row, 1]
            if -0.5 <= y <= height - 0.5 and -0.5 <= x <= width - 0.5:
                top, left = int(y), int(x)
                bottom, right = min(top + 1, height - 1), min(left + 1, width - 1)
                upper = plane[top, left] + max(x - left, 0) * (plane[top, right] - plane[top, left])
                lower = plane[bottom, left] + max(x - left, 0) * (plane[bottom, right] - plane[bottom, left])
                ribbon[row, column] = upper + max(y - top, 0) * (lower - upper)
    return ribbon
