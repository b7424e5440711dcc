"""This module starts a window inside a thick hole from the fill of a coarser scale.

Such a window may hold no known pixel. So the exemplars that the coarse fill drew on are laid below it, wherever they
came from, and the stages see one mosaic.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means, blur
from scanmend.stages.prepare.fill import IN_DONOR, REGISTERED, Fill
from scanmend.stages.prepare.mosaic import (
    BORDER,
    EXEMPLAR_SIDE,
    Exemplar,
    Mosaic,
    MosaicPixels,
    coordinates,
    exemplar_rect,
)
from scanmend.stages.prepare.region import Region
from scanmend.stages.prepare.values import ValueScale, to_stage

MOST_EXEMPLARS = 50


class ScanReader(Protocol):
    """This reads the scan and its masks at any reduction, within `limits`."""

    @property
    def limits(self) -> Rect: ...

    def read(self, rect: Rect, scale: int) -> Region: ...


class CoarseFill(NamedTuple):
    """This is the fill of the next coarser scale, over one window."""

    step: int  # the ratio of the two scales
    picture: Floats  # enlarged to the window, in the scan's values
    sources: Ints  # for each coarse pixel, its source at the coarser scale
    filled: Flags  # for each coarse pixel, whether it was filled

    @classmethod
    def of(cls, region: Region, rect: Rect, fills: Sequence[Fill], step: int) -> Self:
        """Gather the fills of a scale that is `step` times coarser over a window, which `region` holds."""
        fills = [fill.within(rect.reduced(step)) for fill in fills]
        picture, value_scale = _coarse_picture(region, fills, step)
        enlarged = value_scale.from_stage(blur(_enlarged(picture, step, rect.shape), step / 2))
        sources = np.full((*picture.shape[:2], 2), -1, np.int32)
        filled = np.zeros(picture.shape[:2], bool)
        for fill in fills:
            sources[fill.ys, fill.xs] = -1 if fill.sources is None else fill.sources
            filled[fill.ys, fill.xs] = True
        return cls(step, enlarged, sources, filled)

    def registered(self) -> Flags:
        """Flag the window's pixels that came from where the donor lies over them."""
        return self.enlarged(self.sources[..., 0] == REGISTERED)

    def enlarged(self, array: Pixels) -> Pixels:
        """Enlarge an array of coarse pixels to the window."""
        return _enlarged(array, self.step, self.picture.shape)


def lay_sources(
    mosaic: Mosaic, coarse: CoarseFill, scan: ScanReader, scale: int, from_donor: Callable[[Rect], Exemplar] | None
) -> Ints:
    """Lay the exemplars that the coarse fill drew on most, and return the source in them of each window pixel."""
    in_donor = np.where(coarse.sources >= IN_DONOR, IN_DONOR, 0)
    wanted = np.where(coarse.sources >= 0, (coarse.sources - in_donor) * coarse.step + in_donor, -1)
    top, left, bottom, right = scan.limits.reduced(scale)
    near = ((wanted >= (top, left)) & (wanted < (bottom, right))).all(axis=2)  # an editor's copy may come from anywhere
    indices, slots = _most_used(np.where((near | (in_donor[..., 0] > 0))[..., None], wanted, -1))
    first_donor_row = IN_DONOR // EXEMPLAR_SIDE
    exemplars = [
        from_donor(exemplar_rect(row - first_donor_row, column))
        if from_donor and row >= first_donor_row
        else _from_scan(exemplar_rect(row, column), scan, scale)
        for row, column in indices.tolist()
    ]
    corners = mosaic.add_exemplars(exemplars)
    first = np.append(corners, [[0, 0]], axis=0)[slots] + BORDER + wanted % EXEMPLAR_SIDE
    sources = coarse.enlarged(np.where(slots[..., None] >= 0, first, -coarse.step))
    return np.asarray(sources + coordinates(Rect.of(sources.shape)) % coarse.step, np.int32)


def _from_scan(slot: Rect, scan: ScanReader, scale: int) -> Exemplar:
    rect = slot & scan.limits.reduced(scale)
    found = scan.read(rect, scale)
    pixels = MosaicPixels(found.colours, found.unknown, found.source, np.zeros_like(found.source), coordinates(rect))
    return Exemplar(pixels, rect.within(slot))


def _coarse_picture(region: Region, fills: Sequence[Fill], step: int) -> tuple[Floats, ValueScale]:
    """Make the window at the coarser scale, from the means of its known pixels and from the coarse fills."""
    known = block_means((~region.unknown[..., None]).astype(np.float32), step)
    sums = block_means(np.where(region.unknown[..., None], 0, region.colours).astype(np.float32), step)
    picture = sums.astype(np.float64) / np.maximum(known, 1e-30)
    missing = known[..., 0] == 0
    for fill in fills:
        picture[fill.ys, fill.xs] = fill.values
        missing[fill.ys, fill.xs] = False
    return to_stage(picture, missing)


def _most_used(wanted: Ints) -> tuple[Ints, Ints]:
    """Find the exemplars that most of the (y, x, 2) positions lie in.

    This returns the row and column of each, and for each position the number of its exemplar, or −1.
    """
    valid = wanted[..., 0] >= 0
    rows, columns = (wanted[..., axis][valid].astype(np.int64) // EXEMPLAR_SIDE for axis in (0, 1))
    keys, inverse, counts = np.unique(rows << 32 | columns, return_inverse=True, return_counts=True)
    indices = np.stack(np.divmod(keys, 2**32), axis=1)
    chosen = np.argsort(-counts, kind="stable")[:MOST_EXEMPLARS]
    numbers = np.full(len(indices), -1)
    numbers[chosen] = np.arange(len(chosen))
    slots = np.full(valid.shape, -1)
    slots[valid] = numbers[inverse.ravel()]
    return indices[chosen], slots


def _enlarged(array: Pixels, step: int, shape: tuple[int, ...]) -> Pixels:
    return array.repeat(step, axis=1)[:, : shape[1]].repeat(step, axis=0)[: shape[0]]
