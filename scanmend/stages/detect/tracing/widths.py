"""This module measures how wide a line is at each of its points, and marks it."""

import math

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.detect.tracing.ribbons import Picture, bounds, evened, pieces
from scanmend.stages.detect.tracing.ridges import Line
from scanmend.stages.numerics.jit import kernel

WIDEST = 6  # pixels of the line's scale, from its middle to its ground
EDGE = 0.25  # the share of its contrast at which a line ends
MARGIN = 1.0  # pixels around that, since the faint rest would tint the fill


def marks_of(picture: Picture, line: Line) -> list[tuple[Rect, Flags]]:
    """Mark a line at its own width, and give the mask in pieces."""
    scale = max(line.scale // 4, 1)
    zoom = line.scale // scale
    points, normals = evened(line.points, scale, line.scale * line.step * (1 if line.step == 1 else 2))
    half = WIDEST * zoom
    ribbon = picture.ribbon_along(points, normals, half, scale) * np.sign(line.contrast)
    known = np.isfinite(ribbon).astype(np.float32)
    sums, counts = ndimage.gaussian_filter1d([np.nan_to_num(ribbon), known], 1.5 * zoom * line.step, axis=1)
    profiles = sums / np.maximum(counts, 1e-6)
    left, right = (_extents(side, line, zoom) for side in (profiles[:, half::-1], profiles[:, half:]))
    centres = points + normals * scale * (right - left)[:, None] / 2
    radii = scale * (left + right) / 2 + MARGIN
    spare = min(int(max(np.median(radii) - 3, 0) / scale), (len(radii) - 1) // 2)  # the last disc reaches past the end
    centres, radii = (each[spare : len(each) - spare] for each in (centres, radii))
    parts = []
    for rows in pieces(centres):
        rect = bounds(centres[rows], radii[rows].max()) & picture.whole
        parts.append((rect, _discs(centres[rows] - rect[:2], radii[rows], *rect.shape)))
    return parts


def _extents(side: Floats, line: Line, zoom: int) -> Floats:
    """Measure in each row how far a line reaches to one side. Where it cannot be seen, it keeps its usual width."""
    heights = side - side[:, -2 * zoom :].mean(axis=1, keepdims=True)
    crests = heights[:, : zoom + 1].argmax(axis=1)
    rows = np.arange(len(side))
    peaks = heights[rows, crests]
    above = heights - EDGE * peaks[:, None]
    ends = np.maximum(((above <= 0) & (np.arange(side.shape[1]) > crests[:, None])).argmax(axis=1), 1)
    inside, outside = above[rows, ends - 1], above[rows, ends]
    extents = ends - 1 + np.clip(inside / np.maximum(inside - outside, 1e-6), 0, 1)
    is_seen = (peaks > EDGE * abs(line.contrast)) & (peaks < 4 * abs(line.contrast))
    usual = np.median(extents[is_seen]) if is_seen.any() else zoom
    extents = np.where(is_seen, np.minimum(extents, 2 * usual + 1), usual)
    return np.asarray(ndimage.median_filter(extents, 8 * zoom * line.step + 1, mode="reflect"), float)


@kernel
def _discs(centres: Floats, radii: Floats, height: int, width: int) -> Flags:
    mask = np.zeros((height, width), np.bool_)
    for number in range(len(radii)):
        y, x, radius = centres[number, 0], centres[number, 1], radii[number]
        for row in range(max(math.ceil(y - radius), 0), min(math.floor(y + radius) + 1, height)):
            half = math.sqrt(max(radius**2 - (row - y) ** 2, 0))
            for column in range(max(math.ceil(x - half), 0), min(math.floor(x + half) + 1, width)):
                mask[row, column] = True
    return mask
