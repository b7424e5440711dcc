"""This module gives colours to the layers that are not pictures: labels, positions and signed differences."""

import numpy as np

from scanmend.arrays import Pixels

GOLDEN = (5**0.5 - 1) / 2  # steps of this share of the colour wheel keep neighbouring labels far apart
FULL_CONTRAST = 99  # the percentile of a signed layer's magnitudes that becomes black or white


def of_labels(labels: Pixels) -> Pixels:
    """Give each label of a (y, x) array a colour of its own, and black to 0."""
    return _wheel(labels * GOLDEN % 1, labels != 0)


def of_sources(sources: Pixels, places: Pixels) -> Pixels:
    """Colour each copied pixel by the direction from its place to its source. All others are black."""
    down, right = np.moveaxis(sources - places, 2, 0)
    return _wheel(np.arctan2(down, right) / (2 * np.pi), sources[..., 0] >= 0)


def signed_limit(values: Pixels) -> float:
    """Return the magnitude at which a signed layer gets full contrast. The zeros outside the windows do not count."""
    magnitudes = abs(values[values != 0])
    return float(np.percentile(magnitudes, FULL_CONTRAST)) if magnitudes.size else 1.0


def _wheel(turns: Pixels, lit: Pixels) -> Pixels:
    colours = 150 + 105 * np.cos(2 * np.pi * (turns[..., None] - np.arange(3) / 3))
    return np.asarray(np.rint(colours) * lit[..., None], np.uint8)
