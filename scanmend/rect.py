"""Rectangles in image coordinates."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Rect(NamedTuple):
    """The pixels with top <= y < bottom and left <= x < right."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Rect":
        """The whole of an array."""
        return cls(0, 0, shape[0], shape[1])

    @classmethod
    def around(cls, rects: Iterable["Rect"]) -> "Rect":
        """The smallest that holds them all."""
        tops, lefts, bottoms, rights = zip(*rects, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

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
        """Slices that pick this rectangle out of an array that holds `outer`."""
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
        """The factor × factor cells that this rectangle touches."""
        return Rect(self.top // factor, self.left // factor, -(-self.bottom // factor), -(-self.right // factor))

    def __and__(self, other: "Rect") -> "Rect":
        return Rect(
            max(self.top, other.top),
            max(self.left, other.left),
            min(self.bottom, other.bottom),
            min(self.right, other.right),
        )

    def overlaps(self, other: "Rect") -> bool:
        """Neither may be empty."""
        return (
            self.top < other.bottom and other.top < self.bottom and self.left < other.right and other.left < self.right
        )

    def is_proportional_to(self, other: "Rect") -> bool:
        """To within the 3% by which two passes of a scanner may be cropped differently."""
        return abs(self.shape[1] * other.shape[0] / (self.shape[0] * other.shape[1]) - 1) <= 0.03

    def samples(self, side: int, most: int) -> list["Rect"]:
        """Squares spread evenly over this rectangle without overlap, `most` at the most along each axis."""
        tops, lefts = (
            [start + (2 * i + 1) * length // (2 * count) - side // 2 for i in range(count)]
            for start, length in zip(self[:2], self.shape, strict=True)
            for count in [min(max(length // side, 1), most)]
        )
        return [Rect(top, left, top + side, left + side) & self for top in tops for left in lefts]

    def tiles(self, height: int, width: int) -> Iterator[tuple[tuple[int, int], "Rect"]]:
        """Index and full extent of each tile of a regular grid that this rectangle touches, row by row."""
        for row in range(self.top // height, -(-self.bottom // height)):
            for column in range(self.left // width, -(-self.right // width)):
                yield (row, column), Rect(row * height, column * width, (row + 1) * height, (column + 1) * width)
