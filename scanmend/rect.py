"""This module has rectangles in image coordinates."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple


class Rect(NamedTuple):
    """A rectangle holds the pixels with top <= y < bottom and left <= x < right."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Rect":
        """Return the rectangle of a whole array of this shape."""
        return cls(0, 0, shape[0], shape[1])

    @classmethod
    def around(cls, rects: Iterable["Rect"]) -> "Rect":
        """Return the smallest rectangle that holds them all."""
        tops, lefts, bottoms, rights = zip(*rects, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

    @classmethod
    def bounding(cls, flags: Any) -> "Rect":
        """Return the smallest rectangle around the set flags of a (y, x) array, which must have at least one."""
        rows, columns = (flags.any(axis=axis).nonzero()[0] for axis in (1, 0))
        return cls(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return max(0, self.bottom - self.top), max(0, self.right - self.left)

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def within(self, outer: "Rect") -> tuple[slice, slice]:
        """Return the slices that pick this rectangle out of an array that holds `outer`."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )

    def grown(self, margin: int) -> "Rect":
        return Rect(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def moved(self, down: int, right: int) -> "Rect":
        return Rect(self.top + down, self.left + right, self.bottom + down, self.right + right)

    def scaled(self, factor: int) -> "Rect":
        return Rect(self.top * factor, self.left * factor, self.bottom * factor, self.right * factor)

    def reduced(self, factor: int) -> "Rect":
        """Return the pixels that this rectangle touches in a picture that is reduced `factor` times."""
        return Rect(self.top // factor, self.left // factor, -(-self.bottom // factor), -(-self.right // factor))

    def __and__(self, other: "Rect") -> "Rect":
        return Rect(
            max(self.top, other.top),
            max(self.left, other.left),
            min(self.bottom, other.bottom),
            min(self.right, other.right),
        )

    def overlaps(self, other: "Rect") -> bool:
        """Tell whether two rectangles, neither of which may be empty, share a pixel."""
        return (
            self.top < other.bottom and other.top < self.bottom and self.left < other.right and other.left < self.right
        )

    def is_proportional_to(self, other: "Rect") -> bool:
        """Tell whether the aspect ratios agree to the 3% by which two passes of a scanner may be cropped apart."""
        return abs(self.shape[1] * other.shape[0] / (self.shape[0] * other.shape[1]) - 1) <= 0.03

    def samples(self, side: int, most: int) -> list["Rect"]:
        """Spread squares evenly over this rectangle without overlap, with at most `most` along each axis."""
        tops, lefts = (
            [start + (2 * i + 1) * length // (2 * count) - side // 2 for i in range(count)]
            for start, length in zip(self[:2], self.shape, strict=True)
            for count in [min(max(length // side, 1), most)]
        )
        return [Rect(top, left, top + side, left + side) & self for top in tops for left in lefts]

    def tiles(self, height: int, width: int) -> Iterator[tuple[tuple[int, int], "Rect"]]:
        """Yield the index and full extent of each rectangle of a regular grid that this one touches, row by row."""
        for row in range(self.top // height, -(-self.bottom // height)):
            for column in range(self.left // width, -(-self.right // width)):
                yield (row, column), Rect(row * height, column * width, (row + 1) * height, (column + 1) * width)
