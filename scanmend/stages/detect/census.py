"""This module counts the marks of a tile, and those of them that may be wrong. It never changes a mask."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.rect import Rect
from scanmend.stages.detect.detector import logistic

SURE = 3.0  # log-odds that some pixel of a mark must reach, or the mark is doubtful
NEAREST, FARTHEST = 48, 160  # the least and the most pixels on each side of a mark in which shapes like it are sought
MOST_JUDGED = 64  # marks of a tile whose surroundings are looked at; they stand for the rest
FAINTEST = 0.12  # the contrast of a letter or a star
PLAIN = 12  # that contrast is at least so many times the unevenness of its ground
CROWD = 6  # so many unmarked shapes beside a mark are taken for text or stars


class Census(NamedTuple):
    """A census counts the marks of a tile or a scan. A mark that lies across two tiles counts in each."""

    marks: int = 0
    largest: int = 0  # in pixels
    doubtful: int = 0
    doubtful_pixels: int = 0
    in_text_or_stars: int = 0

    @classmethod
    def of_all(cls, parts: Iterable["Census"]) -> "Census":
        total = cls()
        for part in parts:
            sums = cls(*map(sum, zip(total, part, strict=True)))
            total = sums._replace(largest=max(total.largest, part.largest))
        return total


def take_census(image: Floats, probability: Floats, marked: Flags, counted: Flags) -> Census:
    """Count the marks that have pixels in `counted`, which leaves out the tile's context and what is protected."""
    labels, count = ndimage.label(marked, np.ones((3, 3)))
    sizes = np.bincount(labels[marked & counted], minlength=count + 1)
    numbers = np.flatnonzero(sizes)
    doubtful = np.setdiff1d(numbers, labels[marked & (probability > logistic(SURE))])
    boxes = ndimage.find_objects(labels)
    stride = 1 + len(numbers) // MOST_JUDGED
    crowded = sum(_is_in_text_or_stars(image, labels, number, boxes[number - 1]) for number in numbers[::stride])
    return Census(
        marks=len(numbers),
        largest=int(sizes.max()),
        doubtful=len(doubtful),
        doubtful_pixels=int(sizes[doubtful].sum()),
        in_text_or_stars=min(crowded * stride, len(numbers)),
    )


def _is_in_text_or_stars(image: Floats, labels: Ints, number: int, box: tuple[slice, ...]) -> bool:
    """Tell whether a mark lies on a plain ground, among many separate shapes of its contrast that are not marked."""
    own = Rect(box[0].start, box[1].start, box[0].stop, box[1].stop)
    if max(own.shape) > FARTHEST:
        return False
    around = (own.grown(min(max(4 * max(own.shape), NEAREST), FARTHEST)) & Rect.of(labels.shape)).slices
    grey = np.einsum("yxc->yx", image[around]) / image.shape[2]
    grey -= np.median(grey[::3, ::3])
    inside = grey[labels[around] == number]
    contrast = inside[abs(inside).argmax()]
    if abs(contrast) < max(FAINTEST, PLAIN * np.median(abs(grey[::3, ::3]))):
        return False
    shapes, count = ndimage.label(grey / contrast > 0.4, np.ones((3, 3)))
    is_like = np.bincount(shapes.ravel(), minlength=count + 1) >= 2
    is_like[0] = False
    is_like[shapes[labels[around] > 0]] = False
    return bool(is_like.sum() >= CROWD)
