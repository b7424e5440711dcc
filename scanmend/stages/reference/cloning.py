"""This module clones seamlessly (Pérez, Gangnet and Blake, 2003), and tells where a donor agrees with the scan."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.filters import dilate, masked_blur
from scanmend.stages.reference.crop import Crop
from scanmend.stages.reference.tone import drift_in

RING = 8  # pixels around a hole in which the two pictures are compared
FEATHER = 2


def cloned(scan: Floats, known: Flags, content: Crop, *, step: int, trusted: bool, softness: float = 1) -> Floats:
    """Return the content plus the smooth difference that makes it meet the known pixels.

    Unless the content is `trusted` to show the same thing, a large difference would give it false colours, and is only
    feathered. With a `step`, the scan holds a fill from a scale so many times coarser, whose tone the content takes.
    """
    difference = (scan - content.values).astype(np.float32)
    fixed = known & content.valid
    inside = masked_blur(difference, content.valid & ~known, 4 * step) if step else np.zeros_like(difference)
    if not fixed.any() or fixed.all():
        return content.values + inside
    unknowns = Unknowns.of(~fixed)
    edge = np.where(fixed[..., None], masked_blur(difference, fixed, softness) - inside, 0)
    drift = edge if trusted else drift_in(edge, max(abs(scan[fixed]).max(), abs(content.values[fixed]).max()))
    if not trusted:
        rest = edge - drift
        diffuse(rest, unknowns, unknowns.isotropic(), anchor=FEATHER**-2)
        inside += rest
    diffuse(drift, unknowns, unknowns.isotropic(), anchor=(4 * step) ** -2 if step else 0)
    return content.values + inside + drift


def agreeing(scan: Floats, known: Flags, content: Crop, holes: Ints, softness: float) -> Flags:
    """Tell for each label of `holes` whether the content around that hole is the scan's but for its brightness."""
    both = known & content.valid
    ours, theirs = (masked_blur(each, both, 1.5 * softness) for each in (scan, content.values))
    slight = 0.025 * float(abs(ours[both]).max(initial=0))
    verdicts = [False]
    for label, box in enumerate(ndimage.find_objects(holes), start=1):
        around = tuple(slice(max(side.start - RING, 0), side.stop + RING) for side in box)
        ring = dilate(holes[around] == label, RING, RING) & both[around]
        own = ours[around][ring].astype(float)
        other = theirs[around][ring]
        allowed = max(0.4 * own.var(axis=0).mean(), slight**2) if len(own) else 0
        verdicts.append(bool(len(own)) and (own - other).var(axis=0).mean() <= allowed)
    return np.array(verdicts)
