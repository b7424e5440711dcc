"""This module finds the ridge along a rough drag."""

import math
from collections.abc import Iterator

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.detect.tracing.lines import Doubt
from scanmend.stages.detect.tracing.ribbons import BORDER, Picture, best_path, distances_along, evened, step_means
from scanmend.stages.detect.tracing.ridges import FAINTEST, GAITS, HALF, NO_EDGE, STRAIGHT, Gait, Line, crests

LONGEST = 2**15  # pixels of the reduced picture
STRAIGHT_SHARE = 0.85  # of its merit that a straight line keeps, since averaging along it lowers the noise
WIDEST = 48  # columns on each side of a drag; a wider corridor is searched only in the reduced picture


def line_along(picture: Picture, drag: Floats, reach: float, doubt: Doubt) -> Line | None:
    """Give the clearest line that stays within `reach` of a drag, as far as the drag goes."""
    length = distances_along(drag)[-1]
    found = [
        each
        for gait in GAITS
        for scale in gait.scales_for(reach)
        if reach <= WIDEST * scale and gait.around * gait.step <= length / scale <= LONGEST
        for each in _lines(picture, drag, reach, gait, scale, doubt)
    ]
    return max(found, key=lambda each: each[0])[1] if found else None


def _lines(
    picture: Picture, drag: Floats, reach: float, gait: Gait, scale: int, doubt: Doubt
) -> Iterator[tuple[float, Line]]:
    """Yield the best bright and the best dark line of one kind, each after its merit, if they are lines at all."""
    points, normals = evened(drag, scale, gait.step * reach / 2)
    half = max(math.ceil(reach / scale), HALF)
    heights, noise = gait.ridges(picture.ribbon_along(points, normals, half + BORDER, scale))
    offsets = np.arange(-half, half + 1) * scale
    places = step_means(points, gait.step)[:, None] + offsets[:, None] * step_means(normals, gait.step)[:, None]
    weights = np.where(abs(offsets) <= reach + scale, 1 - 0.3 * (offsets / reach) ** 2, 0) * (1 - 0.7 * doubt(places))
    rows = np.arange(len(heights))
    for sign in (1, -1):
        merits = np.sqrt(weights * np.maximum(sign * heights, 0) / np.sqrt(noise), dtype=float)
        path = best_path(merits, 0.15 * merits.max(axis=1).mean(), -1)
        contrast = sign * float(np.quantile(sign * heights[rows, path], 0.75))
        gains = gait.gains(heights[rows, path], noise[:, 0], contrast or 1, 0)
        kept = _best_stretch(np.where(gains > 0, gains, gains / 4))
        is_clear = 3 * len(rows[kept]) > len(rows) and gains[kept].mean() > (0.5 if gait is STRAIGHT else 0)
        line = Line(places[rows, path][kept], contrast, scale, gait.step)
        if is_clear and sign * contrast > FAINTEST * scale and _is_no_edge(picture, line):
            yield float(merits[rows, path].mean()) * (STRAIGHT_SHARE if gait is STRAIGHT else 1), line


def _is_no_edge(picture: Picture, line: Line) -> bool:
    """Tell whether a line stands out from both its sides. A straight one is found by bends, which edges have too."""
    points, normals = evened(line.points, line.scale * line.step, line.scale * line.step)
    heights, _ = crests(picture.ribbon_along(points, normals, BORDER, line.scale))
    return bool(np.mean(heights) / line.contrast > NO_EDGE)


def _best_stretch(gains: Floats) -> slice:
    """Give the stretch with the largest sum."""
    totals = np.append(0, gains.cumsum())
    end = int((totals - np.minimum.accumulate(totals)).argmax())
    return slice(int(totals[: end + 1].argmin()), end)
