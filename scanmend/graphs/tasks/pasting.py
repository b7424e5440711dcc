"""Pasting into a window's hole what the donor shows at that place, or what the user said to copy."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Ints
from scanmend.graphs.plan.windows import TOUCHING, bounds
from scanmend.graphs.tasks.draft import Draft
from scanmend.graphs.tasks.mosaic import coordinates
from scanmend.graphs.tasks.reference import MARGIN, ReferenceView, Registration, read_piece
from scanmend.graphs.tasks.view import View
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.reference.alignment import BLOCK, local_shifts
from scanmend.stages.reference.cloning import RING, agreeing, cloned
from scanmend.stages.reference.piece import Piece, footprint, warped, zoom_of
from scanmend.stages.reference.tone import coloured, shared

COARSEST = 1.6  # the side of a donor's pixel, in the window's, beyond which it is too soft to paste, and only guides


def paste_donor(draft: Draft, view: ReferenceView, registration: Registration) -> None:
    """Into each hole around which the two pictures agree."""
    scan, softness = draft.picture.astype(np.float32), 1 / (zoom_of(registration.transform) * draft.plan.key.scale)
    content, softness = _over_window(draft, view, registration), max(softness, 1)
    content = content._replace(values=coloured(registration.curves.applied(content.values), scan))
    holes, count = ndimage.label(draft.hole, TOUCHING)
    accepted = agreeing(scan, draft.known, content, holes, softness)
    if draft.coarse:  # all windows of a thick hole keep to what was decided for the whole of it
        filled, registered = (np.bincount(holes[each], minlength=count + 1) > 0 for each in draft.coarse.registered())
        accepted = np.where(filled, registered, accepted)
    if not (wanted := accepted[holes] & draft.hole & content.valid).any():
        return
    values = cloned(scan, draft.known, content, step=draft.step, trusted=True, softness=softness)
    draft.registered = wanted
    if softness > COARSEST:
        draft.follow(values, dilate(wanted, RING, RING) & content.valid, softness)
    else:
        draft.paste(values, wanted, Rect.of(wanted.shape).slices)


def paste_copies(draft: Draft, view: View, copies: Ints) -> None:
    """One offset after the other, each meeting those before it. What has no clean source is left to the stages."""
    rect, scale = draft.plan.rect, draft.plan.key.scale
    offsets, numbers = np.unique(copies[:, 3:], axis=0, return_inverse=True)
    owners, done = np.zeros(rect.shape, np.int32), draft.known.copy()
    for (y, x, length), number in zip(copies[:, :3].tolist(), numbers.ravel().tolist(), strict=True):
        owners[Rect(y, x, y + 1, x + length).reduced(scale).within(rect)] = number + 1
    for number, offset in enumerate(np.rint(offsets / scale).astype(int).tolist(), start=1):
        if not (own := (owners == number) & draft.hole).any():
            continue
        box = bounds(own).grown(RING) & Rect.of(rect.shape)
        source = box.moved(rect.top + offset[0], rect.left + offset[1])
        content = _padded(view, source, scale, draft.picture.shape[2])
        if (wanted := own[box.slices] & content.valid).any():
            scan = draft.picture[box.slices].astype(np.float32)
            draft.paste(cloned(scan, done[box.slices], content, step=draft.step, trusted=False), wanted, box.slices)
            done[box.slices] |= wanted
            draft.places[box.slices][wanted] = coordinates(source)[wanted]


def _over_window(draft: Draft, view: ReferenceView, registration: Registration) -> Piece:
    rect, scale, transform = draft.plan.rect, draft.plan.key.scale, registration.transform
    piece = view.read(*footprint(transform, rect.grown(MARGIN), scale, view.layout.shape))
    # The windows of a thick hole must agree with each other, so they keep to the transform of the whole.
    if scale == 1 and not draft.coarse:
        ours = Piece(shared(draft.picture.astype(np.float32), 1), draft.known, rect, 1)
        theirs = warped(piece._replace(values=shared(piece.values, 1)), transform, rect, 1, order=1)
        return warped(
            piece, transform, rect, 1, shifts=local_shifts(ours, theirs, dilate(draft.hole, *[2 * BLOCK] * 2))
        )
    return warped(piece, transform, rect, scale)


def _padded(view: View, rect: Rect, scale: int, channels: int) -> Piece:
    """A rectangle that may hang over the scan's border."""
    values = np.zeros((*rect.shape, channels), np.float32)
    valid: Flags = np.zeros(rect.shape, bool)
    if (inside := rect & view.limits.reduced(scale)).area:
        values[inside.within(rect)], valid[inside.within(rect)], *_ = read_piece(view, inside, scale)
    return Piece(values, valid, rect, scale)
