"""Offering the texture of a donor to a window, as blocks of its mosaic."""

import numpy as np

from scanmend.graphs.tasks.draft import Draft
from scanmend.graphs.tasks.mosaic import BLOCK, Part, coordinates, slot_of
from scanmend.graphs.tasks.reference import ReferenceView, Registration
from scanmend.graphs.tasks.refined import Block
from scanmend.graphs.tasks.window import IN_DONOR
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.reference.piece import Piece, valid_means
from scanmend.stages.reference.tone import tinted

DONOR_BLOCKS = 16
CELL, MOST_CELLS = 8, 200  # in which colours are compared, and how many of the window's are


class Lender:
    def __init__(self, draft: Draft, view: ReferenceView, registration: Registration | None) -> None:
        self.draft, self.view, self.registration = draft, view, registration
        self.scale = draft.plan.key.scale
        self.limits = view.limits.reduced(self.scale)

    def block(self, slot: Rect) -> Block:
        return _block(self._read(slot & self.limits), slot)

    def best_blocks(self) -> list[Block]:
        """Those that between them come nearest to all the colours in and around the hole."""
        piece, draft = self._read(self.limits), self.draft
        wanted, share = valid_means(draft.picture, dilate(draft.hole & ~draft.pasted, CELL, CELL), CELL)
        wanted = wanted[share > 0].astype(float)
        wanted = wanted[:: -(-len(wanted) // MOST_CELLS)]
        blocks, costs = [], []
        for index, _ in piece.rect.tiles(BLOCK, BLOCK):
            part, _ = block = _block(piece, slot_of(*index))
            colours, share = valid_means(part.colours, part.source, CELL)
            if (share > 0.5).any():
                blocks.append(block)
                costs.append(abs(wanted[:, None] - colours[share > 0.5]).sum(axis=2).min(axis=1))
        chosen, reached = [], np.full(len(wanted), np.inf)
        for _ in range(min(len(blocks), DONOR_BLOCKS)):
            best = int(np.argmin([np.minimum(cost, reached).sum() + 0.01 * cost.sum() for cost in costs]))
            reached = np.minimum(reached, costs.pop(best))
            chosen.append(blocks.pop(best))
        return chosen

    def _read(self, rect: Rect) -> Piece:
        piece, picture = self.view.read(rect, self.scale), self.draft.picture
        values = self.registration.curves.applied(piece.values) if self.registration else piece.values
        values = tinted(values, picture[::4, ::4].reshape(-1, picture.shape[2]))
        return piece._replace(values=values.astype(float).clip(*self.draft.limits))


def _block(piece: Piece, slot: Rect) -> Block:
    rect = slot & piece.rect
    valid, places = piece.valid[rect.within(piece.rect)], coordinates(rect) + np.array([IN_DONOR, 0], np.int32)
    return Part(piece.values[rect.within(piece.rect)], ~valid, valid, valid, places), rect.within(slot)
