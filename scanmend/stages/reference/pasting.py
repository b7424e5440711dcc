"""This module pastes into a window's hole what the donor shows at that place, or what the user said to copy."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Ints
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.prepare.initial_fill import InitialFill
from scanmend.stages.prepare.mosaic import coordinates
from scanmend.stages.reference.alignment import BLOCK, local_shifts
from scanmend.stages.reference.cloning import RING, agreeing, cloned
from scanmend.stages.reference.crop import MARGIN, Crop, CropReader, footprint, warped, zoom_of
from scanmend.stages.reference.registration import Registration
from scanmend.stages.reference.tone import coloured, shared

COARSEST = 1.6  # the side of a donor's pixel, in the window's, beyond which it is too soft to paste, and only guides


def paste_donor(initial: InitialFill, donor: CropReader, registration: Registration) -> None:
    """Paste the donor into each hole around which it agrees with the scan."""
    scan = initial.picture.astype(np.float32)
    softness = max(1 / (zoom_of(registration.transform) * initial.scale), 1)
    content = _over_window(initial, donor, registration)
    content = content._replace(values=coloured(registration.curves.applied(content.values), scan))
    holes, count = ndimage.label(initial.hole, np.ones((3, 3), bool))
    accepted = agreeing(scan, initial.known, content, holes, softness)
    if coarse := initial.coarse:  # all windows of a thick hole keep to what was decided for the whole of it
        was_filled = np.bincount(holes[coarse.enlarged(coarse.filled)], minlength=count + 1) > 0
        was_accepted = np.bincount(holes[coarse.registered()], minlength=count + 1) > 0
        accepted = np.where(was_filled, was_accepted, accepted)
    wanted = accepted[holes] & initial.hole & content.valid
    if not wanted.any():
        return
    values = cloned(scan, initial.known, content, step=initial.step, trusted=True, softness=softness)
    initial.registered = wanted
    if softness > COARSEST:
        initial.follow(values, dilate(wanted, RING, RING) & content.valid, softness)
    else:
        initial.paste(values, wanted, Rect.of(wanted.shape).slices)


def paste_copies(initial: InitialFill, scan: CropReader, copies: Ints) -> None:
    """Paste the copies of one offset after the other. A pixel whose source is not clean is left to the stages."""
    rect = initial.rect
    offsets, numbers = np.unique(copies[:, 3:], axis=0, return_inverse=True)
    owners = np.zeros(rect.shape, np.int32)
    for (y, x, length), number in zip(copies[:, :3].tolist(), numbers.ravel().tolist(), strict=True):
        owners[Rect(y, x, y + 1, x + length).reduced(initial.scale).within(rect)] = number + 1
    done = initial.known.copy()
    for number, offset in enumerate(np.rint(offsets / initial.scale).astype(int).tolist(), start=1):
        if not (own := (owners == number) & initial.hole).any():
            continue
        box = Rect.bounding(own).grown(RING) & Rect.of(rect.shape)
        source = box.moved(rect.top + offset[0], rect.left + offset[1])
        content = _padded(scan, source, initial.scale, initial.picture.shape[2])
        if (wanted := own[box.slices] & content.valid).any():
            picture = initial.picture[box.slices].astype(np.float32)
            values = cloned(picture, done[box.slices], content, step=initial.step, trusted=False)
            initial.paste(values, wanted, box.slices)
            done[box.slices] |= wanted
            initial.places[box.slices][wanted] = coordinates(source)[wanted]


def _over_window(initial: InitialFill, donor: CropReader, registration: Registration) -> Crop:
    """Resample the donor onto the window."""
    rect = initial.rect
    transform = registration.transform
    crop = donor.crop(*footprint(transform, rect.grown(MARGIN), initial.scale, donor.shape))
    # The windows of a thick hole must agree with each other, so they keep to the transform of the whole.
    if initial.scale > 1 or initial.coarse:
        return warped(crop, transform, rect, initial.scale)
    ours = Crop(shared(initial.picture.astype(np.float32), 1), initial.known, rect, 1)
    theirs = warped(crop._replace(values=shared(crop.values, 1)), transform, rect, 1, order=1)
    shifts = local_shifts(ours, theirs, dilate(initial.hole, 2 * BLOCK, 2 * BLOCK))
    return warped(crop, transform, rect, 1, shifts=shifts)


def _padded(scan: CropReader, rect: Rect, scale: int, channels: int) -> Crop:
    """Read a rectangle that may hang over the scan's border."""
    values = np.zeros((*rect.shape, channels), np.float32)
    valid: Flags = np.zeros(rect.shape, bool)
    if (inside := rect & scan.limits.reduced(scale)).area:
        crop = scan.crop(inside, scale)
        values[inside.within(rect)] = crop.values
        valid[inside.within(rect)] = crop.valid
    return Crop(values, valid, rect, scale)
