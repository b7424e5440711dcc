"""This module cuts a scan into parts, which are one Dask graph each, and those into blocks, which are one task each."""

import math

from scanmend.rect import Rect

PART = 32768  # pixels on a side
LARGEST_BLOCK = 4096
BLOCKS_ACROSS = 16  # a scan is at least so many blocks wide, until they reach the largest size


def block_side(shape: tuple[int, ...]) -> int:
    """Return the side of a scan's blocks, which is a power of two that grows with the scan."""
    return min(1 << max(math.isqrt(shape[0] * shape[1]) // BLOCKS_ACROSS, 1).bit_length() - 1, LARGEST_BLOCK)


def block_shape(shape: tuple[int, ...], chunk: tuple[int, ...]) -> tuple[int, int]:
    """Return the height and width of a scan's blocks, each of which holds a whole number of chunks."""
    return _rounded_down(block_side(shape), chunk)


def parts_of(shape: tuple[int, ...], chunk: tuple[int, ...]) -> list[Rect]:
    """Cut a scan into parts, row by row. Each holds a whole number of blocks."""
    whole = Rect.of(shape)
    return [whole] if whole.area <= PART**2 else cut(whole, _rounded_down(PART, block_shape(shape, chunk)))


def cut(rect: Rect, shape: tuple[int, int]) -> list[Rect]:
    """Cut a rectangle, row by row, along a regular grid that starts at the scan's corner."""
    return [tile & rect for _, tile in rect.tiles(*shape)]


def _rounded_down(side: int, unit: tuple[int, ...]) -> tuple[int, int]:
    return max(side // unit[0], 1) * int(unit[0]), max(side // unit[1], 1) * int(unit[1])
