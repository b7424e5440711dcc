"""Rectangles of a picture at some reduction, and resampling one onto the grid of another.

A transform is a 3×3 affine matrix from (y, x, 1) in the scan to the same in another picture. Both are at full size,
and the centre of the first pixel is (0.5, 0.5).
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means, blur
from scanmend.stages.numerics.onion import fill_roughly


class Piece(NamedTuple):
    values: Floats  # (y, x, channel); they mean nothing where they are not valid
    valid: Flags
    rect: Rect  # in its own pixels
    scale: int  # pixels of the whole picture for each of its own

    def guessed(self) -> Floats:
        """A copy of the values, with a rough guess for those that are not valid."""
        values = np.where(self.valid[..., None], self.values, 0).astype(np.float32)
        fill_roughly(values, ~self.valid)
        return values

    def reduced(self, factor: int) -> "Piece":
        rect = self.rect.reduced(factor)
        values, valid = (
            np.zeros((*rect.scaled(factor).shape, self.values.shape[2])),
            np.zeros(rect.scaled(factor).shape),
        )
        at = self.rect.within(rect.scaled(factor))
        values[at], valid[at] = self.values, self.valid
        means, share = valid_means(values, valid > 0, factor)
        return Piece(means, share > 0.5, rect, self.scale * factor)


def valid_means(values: Floats, valid: Flags, side: int) -> tuple[Floats, Floats]:
    """The mean of the valid pixels in each side × side cell, and their share of it."""
    sums = block_means(np.where(valid[..., None], values, 0).astype(np.float32), side)
    share = block_means(valid[..., None].astype(np.float32), side)
    return sums / np.maximum(share, 1e-20), share[..., 0]


def valid_blur(values: Floats, valid: Flags, sigma: float) -> Floats:
    """Gaussian smoothing of (y, x, channel) values in which only the valid ones count."""
    weights = np.maximum(blur(valid.astype(np.float32), sigma), 1e-20)
    return np.asarray(blur(np.where(valid[..., None], values, 0), sigma) / weights[..., None])


def mapped(transform: Floats, points: Floats) -> Floats:
    """Points with (y, x) along their last axis."""
    return np.asarray(points[..., :1] * transform[:2, 0] + points[..., 1:] * transform[:2, 1] + transform[:2, 2])


def zoom_of(transform: Floats) -> float:
    """Pixels of the other picture along one of the scan."""
    return float(abs(transform[0, 0] * transform[1, 1] - transform[0, 1] * transform[1, 0]) ** 0.5)


def stretching(shape: tuple[int, ...], onto: tuple[int, ...]) -> Floats:
    """The transform to a picture that covers just the same."""
    return np.diag([onto[0] / shape[0], onto[1] / shape[1], 1])


def box_of(transform: Floats, rect: Rect) -> Rect:
    """The smallest rectangle that holds a transformed one."""
    corners = mapped(transform, np.array([(y, x) for y in rect[::2] for x in rect[1::2]], float))
    return Rect(*map(int, np.floor(corners.min(axis=0))), *map(int, np.ceil(corners.max(axis=0))))


def footprint(transform: Floats, rect: Rect, scale: int, shape: tuple[int, ...]) -> tuple[Rect, int]:
    """What `warped` needs of a picture of this shape: a rectangle of it, and the reduction that it is given in."""
    factor = max(1, int(zoom_of(transform) * scale + 0.3))
    return box_of(transform, rect.scaled(scale)).reduced(factor).grown(6) & Rect.of(shape).reduced(factor), factor


def warped(
    piece: Piece, transform: Floats, rect: Rect, scale: int, *, order: int = 3, shifts: Floats | float = 0
) -> Piece:
    """The piece as it lies over a rectangle of the reduced scan. `shifts` moves each pixel by a (y, x) first."""
    if (factor := int(zoom_of(transform) * scale / piece.scale + 0.3)) > 1:
        piece = piece.reduced(factor)
    if not piece.valid.any():
        return Piece(
            np.zeros((*rect.shape, piece.values.shape[2]), np.float32), np.zeros(rect.shape, bool), rect, scale
        )
    centres = (np.moveaxis(np.mgrid[rect.slices], 0, 2) + 0.5 + shifts) * scale
    places = np.moveaxis(mapped(transform, centres) / piece.scale - piece.rect[:2] - 0.5, 2, 0)
    nearest = np.rint(places)
    order = order if abs(places - nearest).max() > 1e-6 else 0
    planes = [
        ndimage.map_coordinates(plane, places, order=order, mode="nearest")
        for plane in np.moveaxis(piece.guessed(), 2, 0)
    ]
    valid = ndimage.map_coordinates(piece.valid, nearest, order=0, mode="constant")
    return Piece(np.stack(planes, axis=2), valid, rect, scale)
