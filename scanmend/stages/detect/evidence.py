"""Weighing whether a mark is damage or part of the picture."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.rect import Rect
from scanmend.stages.detect.marks import around
from scanmend.stages.numerics.filters import gradient

NOISE = 0.004  # one grey level, so that no ratio is endless on a flat ground
RAYS = np.exp(2j * np.pi * np.arange(16) / 16)


class Planes(NamedTuple):
    """A picture turned so that the damage sought is bright."""

    colours: Floats  # (y, x, channel)
    level: Floats  # (y, x): the brightness
    relief: Floats  # the level above that of the ground
    known: Ints  # what is known of each pixel
    scratch: Ints


class Mark(NamedTuple):
    own: Ints  # its pixels, by flat index
    width: float
    outline: int  # its length
    plane: Floats  # the relief that it was traced in, which for a broad mark has no fine texture

    @property
    def gap(self) -> int:
        """How far its own blur reaches."""
        return 2 + int(self.width / 8)


def quantiles(plane: Floats, places: Ints, *shares: float) -> list[float]:
    """Nearest ranks; NumPy's own take ten times as long on so few values."""
    values = np.sort(plane.ravel()[places])
    return [float(values[int(share * (len(values) - 1))]) for share in shares]


def surroundings(planes: Planes, mark: Mark, reach: float) -> Ints:
    return around(planes.known, mark.own, mark.gap, int(reach + 2.5 * mark.width), planes.scratch)


def colour_of(planes: Planes, places: Ints) -> Floats:
    values = np.sort(planes.colours.reshape(planes.level.size, -1)[places], axis=0)
    return np.asarray(values[len(values) // 2])


def look_of(planes: Planes, mark: Mark) -> Floats:
    """Its colour, which opaque specks share, and its step in colour from the ground, which translucent ones share."""
    own, ring = colour_of(planes, mark.own), _ring(planes, mark)
    return np.stack([own, own - colour_of(planes, ring if len(ring) else mark.own)])


def _ring(planes: Planes, mark: Mark) -> Ints:
    return around(planes.known, mark.own, mark.gap, int(mark.gap + 3 + 0.75 * mark.width), planes.scratch)


def odds(planes: Planes, mark: Mark) -> float:
    """The logarithm of the odds that a mark is damage, or −∞ for one that is kept whatever the sensitivity.

    The weights began as a logistic regression, on clean pictures and on real dust outlines laid over them.
    """
    near = surroundings(planes, mark, 20)
    if len(near) < 30:
        return -math.inf
    (top,), (ground, clutter) = quantiles(mark.plane, mark.own, 0.75), quantiles(mark.plane, near, 0.5, 0.96)
    height = top - ground
    if height < 1.2 * (clutter - ground + NOISE):
        return -math.inf
    ring = _ring(planes, mark)
    if len(ring) < 8:
        return -math.inf
    (level,), (darker, beside, brighter) = (
        quantiles(planes.level, mark.own, 0.75),
        quantiles(planes.level, ring, 0.25, 0.5, 0.95),
    )
    contrast = level - beside
    if contrast < 0.5 * height:
        return -math.inf
    if level - quantiles(planes.level, near, 0.96)[0] < 0.15 * contrast:
        return -math.inf  # it has its like close by, as a full stop has its letters
    wide = surroundings(planes, mark, 80)
    far_ground, far_clutter = quantiles(mark.plane, wide, 0.5, 0.97)
    if _glows(planes, mark, wide, contrast) or _is_contour(planes, mark, contrast):
        return -math.inf
    if _is_catchlight(planes, mark, darker, contrast):
        return -math.inf
    own_tint, ring_tint = (float(np.ptp(colour_of(planes, places))) / contrast for places in (mark.own, ring))
    if (own_tint - ring_tint) * contrast > 0.2:
        return -math.inf  # dust has no colour of its own
    softness, spill = _rim(planes, mark, beside, contrast)
    return (
        1.3 * _log(height / (clutter - ground + NOISE), 1, 30)  # it stands out from what is near
        + 1.2 * _log(height / (far_clutter - far_ground + NOISE), 0.5, 10)  # and nothing further off is like it
        + 3.6 * _clip((level - brighter) / contrast, 0, 1)  # it is joined to nothing
        - 2.3 * _log((1 - level) / contrast + 0.15, 0.15, 1.15)  # it is opaque
        - 2.5 * _clip(own_tint - ring_tint, -0.5, 0.5)  # it hides colour
        - 2.0 * _clip(own_tint, 0, 0.7)  # and has none
        - 1.2 * _log(len(mark.own) / 60, 1, 8)  # more is lost with a large mark
        - 1.0 * _log(mark.width / 10, 1, 10)  # or a wide one
        - 6.0 * _lettering(planes, mark)  # it is not shaped like lettering
        - 1.0 * _log(height, 0.05, 1)  # a faint one costs little
        - 0.5 * _log(len(mark.own) / 15, 1, 10) * _log(0.4 / contrast, 1, 5)  # unless it is large too
        - 4.0 * _log(softness / 2.5, 1, 4)  # it is in the scanner's focus, and the picture is softer
        - 1.5 * _clip(spill, 0, 1)  # and it trails off into nothing
        - 6.0
    )


def patch_of(planes: Planes, own: Ints, margin: int) -> tuple[tuple[slice, slice], Flags]:
    """The rectangle around some pixels, and which in it they are."""
    ys, xs = np.divmod(own, planes.level.shape[1])
    box = Rect(ys.min(), xs.min(), ys.max() + 1, xs.max() + 1).grown(margin) & Rect.of(planes.level.shape)
    inside = np.zeros(box.shape, bool)
    inside[ys - box.top, xs - box.left] = True
    return box.slices, inside


def _rim(planes: Planes, mark: Mark, ground: float, contrast: float) -> tuple[float, float]:
    """How many pixels wide its softer edges are, and the most of its contrast that is left just outside them."""
    box, inside = patch_of(planes, mark.own, 6)
    level, distance = planes.level[box], ndimage.distance_transform_edt(~inside)
    edge, outside = (distance > 0) & (distance < 1.5), (distance > 2) & (distance <= 4)
    if not outside.any():
        return 0, 0
    slopes = ndimage.maximum_filter(np.hypot(*gradient(level)), 3)[edge]
    softness = contrast / (quantiles(slopes, np.arange(len(slopes)), 0.2)[0] + 1e-4)
    return softness, (quantiles(level, np.flatnonzero(outside), 0.98)[0] - ground) / contrast


def _lettering(planes: Planes, mark: Mark) -> float:
    """From 0 up: a letter winds about in little room, where a speck does not wind and a hair sprawls."""
    height, width = (int(np.ptp(axis)) + 1 for axis in np.divmod(mark.own, planes.level.shape[1]))
    winding = mark.outline / 2 / math.hypot(height, width)  # 1.4 for a speck
    return _log(winding / 1.6, 1, 2) * _clip(10 * len(mark.own) / (height * width) - 2, 0, 1)


def _glows(planes: Planes, mark: Mark, wide: Ints, contrast: float) -> bool:
    """A lamp lights what is around it on every side."""
    rim = around(planes.known, mark.own, mark.gap, int(mark.gap + 2 + mark.width / 2), planes.scratch)
    if not len(rim):
        return False
    return quantiles(planes.relief, rim, 0.2)[0] - quantiles(planes.relief, wide, 0.5)[0] > 0.15 * contrast


def _is_contour(planes: Planes, mark: Mark, contrast: float) -> bool:
    """A drawn outline or a gap parts unlike grounds all along, and a hair lies on one."""
    if len(mark.own) < 4 * mark.width**2:
        return False
    places = _spokes(planes, mark.own[:: 1 + len(mark.own) // 40], mark.gap + mark.width / 2)
    steps = np.ptp(planes.level.ravel()[places] - planes.relief.ravel()[places], axis=1)
    return bool(np.quantile(steps, 0.2) > 0.12 * contrast)


def _is_catchlight(planes: Planes, mark: Mark, ground: float, contrast: float) -> bool:
    """It sits in a dark spot, which is paler again on most sides at some distance."""
    if ground > 0.25 or len(mark.own) > 2 * mark.width**2:
        return False
    circles = (_spokes(planes, mark.own[:1], far * (mark.width + 2))[0] for far in (1.5, 2.2, 3.3, 5, 7.5))
    return any(quantiles(planes.level, circle, 0.2)[0] - ground > 0.15 * contrast for circle in circles)


def _spokes(planes: Planes, centres: Ints, radius: float) -> Ints:
    """For each centre, places on a circle around it."""
    height, width = planes.level.shape
    ends = np.round((centres % width + 1j * (centres // width))[:, None] + radius * RAYS)
    return np.asarray(ends.imag.clip(0, height - 1) * width + ends.real.clip(0, width - 1), np.int64)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _log(value: float, low: float, high: float) -> float:
    return math.log(_clip(value, low, high))
