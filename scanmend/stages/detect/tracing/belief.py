"""A belief is what a network of the detector says around a click. It gives a crack its branches and flakes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.rect import Rect
from scanmend.stages.detect import large_model, overview, small_network
from scanmend.stages.detect.detector import RANGE
from scanmend.stages.detect.tracing.ribbons import PIECE, Picture
from scanmend.stages.detect.views import View
from scanmend.stages.numerics.filters import dilate

SIDE = 640  # of a square with as many pixels as the network is shown
WHOLE_REDUCED = 9  # times at most, for a scan that is shown whole, which it is up to 33 megapixels
PART_REDUCED, PART = 5, 512  # a larger scan is reduced so many times, and shown in squares of this side
SURE = 4.0  # log-odds that a mark must reach somewhere, to be taken in across a gap
MARKED = 0.0  # log-odds down to which a mark is followed
DOUBTED = -2.0  # log-odds below which a ridge is less and less taken for the crack that was clicked
GAP = 2  # pixels on each side of a mark over which it reaches for another


def area_around(whole: Rect, click: Floats) -> tuple[Rect, int]:
    """Give the area to show to the network, and the factor that reduces it. Clicks near each other get the same."""
    factor = math.ceil(math.sqrt(whole.area) / SIDE)
    if factor <= WHOLE_REDUCED and max(whole.shape) <= 3 * SIDE * factor:
        return whole, factor
    factor = min(factor, PART_REDUCED)
    side = PART * factor
    top, left = (
        max(min(round(place / (side // 2) - 1) * (side // 2), (length - side) // factor * factor + factor), 0)
        for place, length in zip(click.tolist(), whole.shape, strict=True)
    )
    return Rect(top, left, top + side, left + side) & whole, factor


class Belief(NamedTuple):
    area: Rect
    factor: int
    logits: Floats  # of the area, reduced
    grey: Floats

    @classmethod
    def of(cls, image: Floats, area: Rect, factor: int, *, has_encoder: bool) -> "Belief":
        """Examine the reduced image of an area. Without the encoder, the small network stands in for the large one."""
        if has_encoder:
            zoom = min(overview.WHOLE / math.sqrt(image[..., 0].size), 2)
            views = [View.of(image, each) for each in ([1, zoom] if zoom > 1.25 else [1])]
            seen = [view.joined([large_model.examine(tile) for tile in view.tiles()], image.shape) for view in views]
            logits = np.max([planes[0] for planes in seen], axis=0)
        else:
            logits = small_network.logits(image)[0]
        return cls(area, factor, logits, image.mean(axis=2))

    def at(self, points: Floats) -> Floats:
        """Give the log-odds at (..., 2) points, and NaN outside the area."""
        places = np.floor((points + 0.5 - self.area[:2]) / self.factor).astype(int)
        inside = places.clip(0, np.subtract(self.logits.shape, 1))
        return np.where((places == inside).all(axis=-1), self.logits[inside[..., 0], inside[..., 1]], np.nan)

    def doubt(self, points: Floats) -> Floats:
        """Say of each point, from 0 to 1, how surely it is no damage."""
        return np.asarray(np.nan_to_num(np.clip((DOUBTED - self.at(points)) / 3, 0, 1)))

    def nearest(self, click: Floats, reach: float) -> Floats | None:
        """Give the nearest point within reach that is taken for damage."""
        points = (np.argwhere(self.logits > MARKED) + 0.5) * self.factor - 0.5 + self.area[:2]
        distances = np.hypot(*(points - click).T)
        return points[distances.argmin()] if len(points) and distances.min() <= reach + self.factor else None

    def marks_touching(self, picture: Picture, points: Floats) -> list[tuple[Rect, Flags]]:
        """Give the marks that these points lie on, with all that is linked to them, at the scan's resolution."""
        points = points[self.at(points) > MARKED]
        if not len(points):
            return []
        places = tuple(((points + 0.5 - self.area[:2]) // self.factor).astype(int).T)
        marked = self.logits > MARKED
        candidates = _components_at(marked, places) | _components_at(marked, np.nonzero(self.logits > SURE))
        chosen = candidates & _components_at(dilate(candidates, GAP, GAP), places)
        logits = np.where(chosen, np.float32(RANGE), np.float32(-2 * RANGE))
        return self._enlarged(picture, logits)

    def _enlarged(self, picture: Picture, logits: Floats) -> list[tuple[Rect, Flags]]:
        """Trim marks to where the scan differs from its ground, as detection does. None is too wide, unlike there."""
        any_size = 2 * max(self.area.shape)
        seen = overview.summarize(logits, np.zeros_like(logits), self.grey, self.area.shape, self.factor, any_size)
        parts = []
        for _, tile in Rect.of(self.area.shape).tiles(PIECE, PIECE):
            rect = tile & Rect.of(self.area.shape)
            if (logits[rect.reduced(self.factor).slices] > 0).any():
                there = rect.moved(*self.area[:2])
                parts.append((there, seen.logits_in(rect, picture.read(there)) > 0))
        return parts


def _components_at(flags: Flags, places: tuple[Ints, ...]) -> Flags:
    """Keep the connected components in which the places lie. All of those must be set."""
    labels, _ = ndimage.label(flags, np.ones((3, 3)))
    return np.isin(labels, labels[places])
