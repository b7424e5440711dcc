"""This module finds out whether a donor shows the scan's scene, and how it lies over the scan.

Features of two overviews give a first transform. Samples of both pictures at ever finer scales then correct it, so
memory does not grow with either.
"""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Floats
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import masked_blur
from scanmend.stages.prepare.region import READ_SIDE
from scanmend.stages.reference.alignment import BlockMatches, fit_correction, match_blocks
from scanmend.stages.reference.crop import (
    MARGIN,
    Crop,
    box_of,
    footprint,
    mapped,
    stretching,
    warped,
    zoom_of,
)
from scanmend.stages.reference.features import find_similarity
from scanmend.stages.reference.sampling import Sampler
from scanmend.stages.reference.tone import LARGEST_DRIFT, ToneCurves, shared

OVERVIEW = 2**19  # pixels
LARGEST_OVERVIEW = 2**21  # beside a much smaller picture
SAMPLE = 144
Pairs = list[tuple[Crop, Crop]]  # of the scan, each with the crop of the donor that lies over it


class Registration(NamedTuple):
    """A registration says how a donor that shows the scan's scene lies over it, and how its tones become the scan's."""

    transform: Floats
    curves: ToneCurves


class Overviews(NamedTuple):
    scan: Crop  # it holds all the damage
    donor: Crop


class Fit(NamedTuple):
    agreeing: int  # blocks
    transform: Floats


def register(scan: Sampler, donor: Sampler, damage: Rect) -> tuple[Registration | None, Overviews]:
    """Register a donor on the scan, whose damage lies in a rectangle. A donor of another scene gives None."""
    whole = Rect.of(scan.shape)
    theirs = Rect.of(donor.shape)
    near = damage.grown(max(donor.shape)).reduced(READ_SIDE).scaled(READ_SIDE) & whole
    # A donor that shows only a detail would vanish in an overview of the whole.
    for area in [near, whole] if 4 * near.area < whole.area else [whole]:
        overviews = Overviews(_overview(scan, area, theirs), _overview(donor, theirs, area))
        if fit := _first_fit(overviews, scan.shape, donor.shape):
            overlap = box_of(np.linalg.inv(fit.transform), theirs) & area
            transform, pairs = _refined(fit.transform, scan, donor, overlap, _comparable(overviews, fit.transform))
            transform = _snapped(transform, overlap)
            return Registration(transform, _curves(pairs, transform)), overviews
    if scan.shape == donor.shape and _coincide(*overviews):
        return Registration(np.eye(3), _curves([overviews], np.eye(3))), overviews
    return None, overviews


def _overview(picture: Sampler, area: Rect, other: Rect) -> Crop:
    most = min(max(OVERVIEW, area.area * 128**2 // other.area), LARGEST_OVERVIEW)
    scale = 1
    while area.reduced(scale).area > most:
        scale *= 2
    return picture.read([(area.reduced(scale), scale)])[0]


def _grey(crop: Crop) -> Crop:
    return crop._replace(values=shared(crop.values, 1))


def _first_fit(overviews: Overviews, shape: tuple[int, int], donor_shape: tuple[int, int]) -> Fit | None:
    """Fit the overviews. A regular or faint pattern has no distinct features, so the same framing is tried too."""
    grey = Overviews(*map(_grey, overviews))
    starts = [np.eye(3), find_similarity(*grey)]
    if shape != donor_shape and Rect.of(shape).is_proportional_to(Rect.of(donor_shape)):
        starts.append(stretching(shape, donor_shape))
    fits = []
    for start in (each for each in starts if each is not None):
        pairs = _comparable(grey, start)
        if (fit := _corrected(start, pairs)) and (fit := _corrected(fit.transform, pairs)):
            fits.append(fit)
    return max(fits, key=lambda fit: fit.agreeing * _comparable_scale(grey, fit.transform) ** 2, default=None)


def _coincide(ours: Crop, theirs: Crop) -> bool:
    """Tell whether two pictures that are too plain to be lined up are alike as they lie."""
    theirs = warped(theirs, np.eye(3), ours.rect, ours.scale)
    if not (both := ours.valid & theirs.valid).any():
        return False
    own, other = (
        masked_blur(shared(each.values, theirs.values.shape[2]), both, 1)[both].astype(float) for each in (ours, theirs)
    )
    brightest = abs(own).max()
    spread = float(own.var(axis=0).mean()) ** 0.5
    gain = spread / (float(other.var(axis=0).mean()) ** 0.5 or 1) if spread > 0.02 * brightest else 1
    differences = own - gain * other
    is_near = abs(differences.mean(axis=0)).max() <= LARGEST_DRIFT * brightest
    return bool(is_near and differences.std(axis=0).max() <= max(0.1 * spread, 0.005 * brightest))


def _comparable_scale(overviews: Overviews, transform: Floats) -> int:
    scale = overviews.scan.scale
    while overviews.donor.scale > 1.5 * scale * zoom_of(transform):
        scale *= 2
    return scale


def _comparable(overviews: Overviews, transform: Floats) -> Pairs:
    """Pair the overviews, with the scan's reduced until it is no finer than the donor's."""
    factor = _comparable_scale(overviews, transform) // overviews.scan.scale
    return [(overviews.scan.reduced(factor) if factor > 1 else overviews.scan, overviews.donor)]


def _corrected(transform: Floats, pairs: Pairs) -> Fit | None:
    """Correct a transform by block matching. This returns None unless enough blocks agree."""
    matches = BlockMatches.joined(
        [
            match_blocks(_grey(ours), warped(_grey(theirs), transform, ours.rect, ours.scale, order=1))
            for ours, theirs in pairs
        ]
    )
    correction, agreeing = fit_correction(matches, pairs[0][0].scale)
    enough = agreeing >= max(min(5, 0.6 * matches.tried), 2, matches.tried / 25, len(matches.places) / 8)
    return Fit(agreeing, transform @ correction) if enough else None


def _refined(transform: Floats, scan: Sampler, donor: Sampler, overlap: Rect, pairs: Pairs) -> tuple[Floats, Pairs]:
    """Make a transform as exact as the coarser picture allows, and return it with the crops that it was fitted to."""
    scale = pairs[0][0].scale
    finest = max(1, int(1 / zoom_of(transform) + 0.3))
    while scale > finest:
        scale = max(scale // 4, finest)
        rects = overlap.reduced(scale).samples(SAMPLE, 4)
        wanted = {rect: footprint(transform, rect.grown(MARGIN), scale, donor.shape) for rect in rects if rect.area}
        wanted = {rect: theirs for rect, theirs in wanted.items() if theirs[0].area}
        ours = scan.read([(rect, scale) for rect in wanted])
        theirs = donor.read(list(wanted.values()))
        samples = list(zip(ours, theirs, strict=True))
        if not samples or not (fit := _corrected(transform, samples)):
            break
        transform = (_corrected(fit.transform, samples) or fit).transform
        pairs = pairs + samples
    return transform, pairs


def _snapped(transform: Floats, overlap: Rect) -> Floats:
    """Make a shift by nearly whole pixels exact, so that the donor's grain is not softened by resampling."""
    points = np.array([(y, x) for y in overlap[::2] for x in overlap[1::2]], float)
    moves = mapped(transform, points) - points
    snapped = np.eye(3)
    snapped[:2, 2] = np.rint(moves.mean(axis=0))
    return snapped if abs(moves - snapped[:2, 2]).max() < 0.3 else transform


def _curves(pairs: Pairs, transform: Floats) -> ToneCurves:
    """Fit the tone curves to smoothed values, since the two pictures differ in grain and sharpness."""
    values = []
    wanted = []
    for ours, theirs in pairs:
        theirs = warped(theirs, transform, ours.rect, ours.scale, order=1)
        both = ours.valid & theirs.valid
        stride = 1 + ours.rect.area // 30_000
        values.append(masked_blur(theirs.values, both, 2)[both][::stride])
        wanted.append(masked_blur(shared(ours.values, theirs.values.shape[2]), both, 2)[both][::stride])
    return ToneCurves.fit(np.concatenate(values).astype(float), np.concatenate(wanted).astype(float))
