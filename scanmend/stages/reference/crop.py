"""This module holds rectangles of a picture at some reduction, and resamples one onto the grid of another.

A transform is a 3×3 affine matrix from (y, x, 1) in the scan to the same in another picture. Both are at full size,
and the centre of the first pixel is (0.5, 0.5).
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means
from scanmend.stages.numerics.onion import fill_roughly

MARGIN = 16  # pixels of a window by which a donor, or a place to copy from, is read beyond the window


class Crop(NamedTuple):
    """A crop is a rectangle of a picture that is reduced `scale` times."""

    values: Floats  # (y, x, channel); they mean nothing where they are not valid
    valid: Flags
    rect: Rect  # in its own pixels
    scale: int  # pixels of the whole picture for each of its own

    def guessed(self) -> Floats:
        """Return a copy of the values, with a rough guess for those that are not valid."""
        values = np.where(self.valid[..., None], self.values, 0).astype(np.float32)
        fill_roughly(values, ~self.valid)
        return values

    def reduced(self, factor: int) -> "Crop":
        rect = self.rect.reduced(factor)
        values = np.zeros((*rect.scaled(factor).shape, self.values.shape[2]))
        valid = np.zeros(rect.scaled(factor).shape)
        at = self.rect.within(rect.scaled(factor))
        values[at] = self.values
        valid[at] = self.valid
        means, share = valid_means(values, valid > 0, factor)
        return Crop(means, share > 0.5, rect, self.scale * factor)


class CropReader(Protocol):
    """This reads crops of a picture of this `shape`, within `limits`. Both are given at full size."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def limits(self) -> Rect: ...

    def crop(self, rect: Rect, scale: int) -> Crop: ...


def valid_means(values: Floats, valid: Flags, side: int) -> tuple[Floats, Floats]:
    """Return the mean of the valid pixels in each side × side square, and their share of it."""
    sums = block_means(np.where(valid[..., None], values, 0).astype(np.float32), side)
    share = block_means(valid[..., None].astype(np.float32), side)
    return sums / np.maximum(share, 1e-20), share[..., 0]


def mapped(transform: Floats, points: Floats) -> Floats:
    """Transform points that have (y, x) along their last axis."""
    return np.asarray(points[..., :1] * transform[:2, 0] + points[..., 1:] * transform[:2, 1] + transform[:2, 2])


def zoom_of(transform: Floats) -> float:
    """Return how many pixels of the other picture lie along one of the scan."""
    return float(abs(transform[0, 0] * transform[1, 1] - transform[0, 1] * transform[1, 0]) ** 0.5)


def stretching(shape: tuple[int, ...], onto: tuple[int, ...]) -> Floats:
    """Return the transform to a picture of another size that covers just the same."""
    return np.diag([onto[0] / shape[0], onto[1] / shape[1], 1])


def box_of(transform: Floats, rect: Rect) -> Rect:
    """Return the smallest rectangle that holds a transformed one."""
    corners = mapped(transform, np.array([(y, x) for y in rect[::2] for x in rect[1::2]], float))
    return Rect(*map(int, np.floor(corners.min(axis=0))), *map(int, np.ceil(corners.max(axis=0))))


def footprint(transform: Floats, rect: Rect, scale: int, shape: tuple[int, ...]) -> tuple[Rect, int]:
    """Return the rectangle that `warped` needs of a picture of this shape, and the reduction to read it at."""
    factor = max(1, int(zoom_of(transform) * scale + 0.3))
    return box_of(transform, rect.scaled(scale)).reduced(factor).grown(6) & Rect.of(shape).reduced(factor), factor


def warped(
    crop: Crop, transform: Floats, rect: Rect, scale: int, *, order: int = 3, shifts: Floats | float = 0
) -> Crop:
    """Resample a crop onto a rectangle of the reduced scan. `shifts` moves each pixel by a (y, x) first."""
    if (factor := int(zoom_of(transform) * scale / crop.scale + 0.3)) > 1:
        crop = crop.reduced(factor)
    if not crop.valid.any():
        return Crop(np.zeros((*rect.shape, crop.values.shape[2]), np.float32), np.zeros(rect.shape, bool), rect, scale)
    centres = (np.moveaxis(np.mgrid[rect.slices], 0, 2) + 0.5 + shifts) * scale
    places = np.moveaxis(mapped(transform, centres) / crop.scale - crop.rect[:2] - 0.5, 2, 0)
    nearest = np.rint(places)
    order = order if abs(places - nearest).max() > 1e-6 else 0
    planes = [
        ndimage.map_coordinates(plane, places, order=order, mode="nearest")
        for plane in np.moveaxis(crop.guessed(), 2, 0)
    ]
    valid = ndimage.map_coordinates(crop.valid, nearest, order=0, mode="constant")
    return Crop(np.stack(planes, axis=2), valid, rect, scale)
