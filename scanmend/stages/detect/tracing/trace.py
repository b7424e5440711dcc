"""This module turns a click or a drag into a mask."""

from collections.abc import Callable

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.detect.tracing.belief import Belief
from scanmend.stages.detect.tracing.lines import line_at
from scanmend.stages.detect.tracing.ribbons import Picture
from scanmend.stages.detect.tracing.snapping import line_along
from scanmend.stages.detect.tracing.widths import marks_of

LEAST_REACH, MOST_REACH = 3, 64  # pixels
ROUGHNESS = 2  # a drag may stray so many times as far as a click


def trace(
    picture: Picture, believe: Callable[[Floats], Belief], points: Floats, reach: float
) -> list[tuple[Rect, Flags]]:
    """Mark the line under a click or along a drag. `believe` gives what the network says around a point."""
    is_click = np.hypot(*(points - points[0]).T).max() <= max(reach, LEAST_REACH)
    reach = min(max(reach, LEAST_REACH), MOST_REACH)
    points = points.clip(0, np.subtract(picture.whole.shape, 1))
    click = points[0]
    belief = believe(click)
    if not is_click:
        line = line_along(picture, points, ROUGHNESS * reach, belief.doubt)
        return marks_of(picture, line) if line else []
    believed = belief.nearest(click, reach / 2)
    line = line_at(picture, click, reach, belief.doubt if believed is not None else _no_doubt)
    touched = [*([] if believed is None else [believed]), *(line.points if line else ())]
    return (marks_of(picture, line) if line else []) + belief.marks_touching(picture, np.reshape(touched, (-1, 2)))


def _no_doubt(points: Floats) -> Floats:
    return np.zeros(points.shape[:-1])
