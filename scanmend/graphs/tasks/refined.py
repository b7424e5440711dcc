"""Starting a window inside a thick hole from the fill of a coarser scale.

Such a window may hold no known pixel. So the blocks that the coarser fill drew on are laid out below it, wherever
they came from, and the stages see one mosaic.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.mosaic import APRON, BLOCK, Mosaic, Part, coordinates, slot_of
from scanmend.graphs.tasks.values import ValueScale, to_stage
from scanmend.graphs.tasks.view import Region, View
from scanmend.graphs.tasks.window import IN_DONOR, REGISTERED, Fill
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means, blur

MOST_BLOCKS = 50
Block = tuple[Part, tuple[slice, slice]]  # and where it lies in its slot


class Coarse(NamedTuple):
    """The coarser fill over a window."""

    step: int  # the ratio of the two scales
    picture: Floats  # enlarged to the window, in the scan's values
    origins: Ints  # for each coarse pixel, its source at the coarser scale
    filled: Flags  # likewise, whether it was filled

    def registered(self) -> tuple[Flags, Flags]:
        """The window's pixels that were filled, and those of them that came from where the donor lies over them."""
        return self.enlarged(self.filled), self.enlarged(self.origins[..., 0] == REGISTERED)

    def enlarged(self, array: Pixels) -> Pixels:
        return _enlarged(array, self.step, self.picture.shape)


def coarse_fill(plan: WindowPlan, region: Region, coarser: Sequence[Fill]) -> Coarse:
    step = plan.coarser[0].scale // plan.key.scale
    fills = [fill.within(plan.rect.reduced(step)) for fill in coarser]
    picture, scale = _coarse_picture(region, fills, step)
    enlarged = scale.from_stage(blur(_enlarged(picture, step, plan.rect.shape), step / 2))
    origins, filled = np.full((*picture.shape[:2], 2), -1, np.int32), np.zeros(picture.shape[:2], bool)
    for fill in fills:
        origins[fill.ys, fill.xs], filled[fill.ys, fill.xs] = -1 if fill.sources is None else fill.sources, True
    return Coarse(step, enlarged, origins, filled)


def lay_sources(
    mosaic: Mosaic, coarse: Coarse, view: View, scale: int, from_donor: Callable[[Rect], Block] | None
) -> Ints:
    """Lay the blocks that the coarser fill drew on most, and give each pixel of the window its source in them."""
    in_donor = np.where(coarse.origins >= IN_DONOR, IN_DONOR, 0)
    wanted = np.where(coarse.origins >= 0, (coarse.origins - in_donor) * coarse.step + in_donor, -1)
    top, left, bottom, right = view.limits.reduced(scale)
    near = ((wanted >= (top, left)) & (wanted < (bottom, right))).all(axis=2)  # an editor's copy may come from anywhere
    blocks, slots = _busiest_blocks(np.where((near | (in_donor[..., 0] > 0))[..., None], wanted, -1))
    corners = mosaic.add_blocks(
        [
            _from_scan(slot_of(row, column), view, scale)
            if from_donor is None or row < IN_DONOR // BLOCK
            else from_donor(slot_of(row - IN_DONOR // BLOCK, column))
            for row, column in blocks.tolist()
        ]
    )
    first = np.append(corners, [[0, 0]], axis=0)[slots] + APRON + wanted % BLOCK
    sources = coarse.enlarged(np.where(slots[..., None] >= 0, first, -coarse.step))
    return np.asarray(sources + coordinates(Rect.of(sources.shape)) % coarse.step, np.int32)


def _from_scan(slot: Rect, view: View, scale: int) -> Block:
    rect = slot & view.limits.reduced(scale)
    found = view.read(rect, scale)
    part = Part(found.colours, found.unknown, found.source, np.zeros_like(found.source), coordinates(rect))
    return part, rect.within(slot)


def _coarse_picture(region: Region, coarse: Sequence[Fill], step: int) -> tuple[Floats, ValueScale]:
    """The window at the coarser scale: the means of its known pixels, and the coarser fills."""
    known = block_means((~region.unknown[..., None]).astype(np.float32), step)
    sums = block_means(np.where(region.unknown[..., None], 0, region.colours).astype(np.float32), step)
    picture, missing = sums.astype(np.float64) / np.maximum(known, 1e-30), known[..., 0] == 0
    for fill in coarse:
        picture[fill.ys, fill.xs], missing[fill.ys, fill.xs] = fill.values, False
    return to_stage(picture, missing)


def _busiest_blocks(wanted: Ints) -> tuple[Ints, Ints]:
    """The blocks that most of the (y, x, 2) positions lie in, and for each position its block's number, or −1."""
    valid = wanted[..., 0] >= 0
    rows, columns = (wanted[..., axis][valid].astype(np.int64) // BLOCK for axis in (0, 1))
    keys, inverse, counts = np.unique(rows << 32 | columns, return_inverse=True, return_counts=True)
    blocks = np.stack(np.divmod(keys, 2**32), axis=1)
    chosen = np.argsort(-counts, kind="stable")[:MOST_BLOCKS]
    numbers, slots = np.full(len(blocks), -1), np.full(valid.shape, -1)
    numbers[chosen] = np.arange(len(chosen))
    slots[valid] = numbers[inverse.ravel()]
    return blocks[chosen], slots


def _enlarged(array: Pixels, step: int, shape: tuple[int, ...]) -> Pixels:
    return array.repeat(step, axis=1)[:, : shape[1]].repeat(step, axis=0)[: shape[0]]
