"""Finding out whether a donor shows the scan's scene, and how it lies over the scan.

Features of two overviews give a first transform. Samples of both pictures at ever finer scales then correct it, so
memory does not grow with either.
"""

from typing import NamedTuple

import numpy as np

from scanmend.arrays import Floats
from scanmend.engine.rasters import CHUNK
from scanmend.graphs.construct.pictures import Picture
from scanmend.graphs.tasks.reference import MARGIN, Registration
from scanmend.rect import Rect
from scanmend.stages.reference.alignment import Matches, fit_correction, match_blocks
from scanmend.stages.reference.features import find_similarity
from scanmend.stages.reference.piece import Piece, box_of, footprint, mapped, stretching, valid_blur, warped, zoom_of
from scanmend.stages.reference.tone import LARGEST_DRIFT, ToneCurves, shared

OVERVIEW, LARGEST_OVERVIEW = 2**19, 2**21  # pixels, as a rule and beside a much smaller picture
SAMPLE = 144
Pairs = list[tuple[Piece, Piece]]  # of the scan, each with the piece of the donor that lies over it


class Overviews(NamedTuple):
    scan: Piece  # it holds all the damage
    donor: Piece


class Fit(NamedTuple):
    agreeing: int  # blocks
    transform: Floats


def register(scan: Picture, donor: Picture, damage: Rect) -> tuple[Registration | None, Overviews]:
    """The registration is None for another scene. `damage` is a rectangle around all of it."""
    whole, theirs = Rect.of(scan.shape), Rect.of(donor.shape)
    near = damage.grown(max(donor.shape)).reduced(CHUNK).scaled(CHUNK) & whole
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


def _overview(picture: Picture, area: Rect, other: Rect) -> Piece:
    most, scale = min(max(OVERVIEW, area.area * 128**2 // other.area), LARGEST_OVERVIEW), 1
    while area.reduced(scale).area > most:
        scale *= 2
    return picture.read([(area.reduced(scale), scale)])[0]


def _grey(piece: Piece) -> Piece:
    return piece._replace(values=shared(piece.values, 1))


def _first_fit(overviews: Overviews, shape: tuple[int, int], donor_shape: tuple[int, int]) -> Fit | None:
    """A regular or faint pattern has no features to tell apart, so a donor of the same framing is tried too."""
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


def _coincide(ours: Piece, theirs: Piece) -> bool:
    """For pictures too plain to line up by, whether they are alike as they lie."""
    theirs = warped(theirs, np.eye(3), ours.rect, ours.scale)
    if not (both := ours.valid & theirs.valid).any():
        return False
    own, other = (
        valid_blur(shared(each.values, theirs.values.shape[2]), both, 1)[both].astype(float) for each in (ours, theirs)
    )
    brightest, spread = abs(own).max(), float(own.var(axis=0).mean()) ** 0.5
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
    """The overviews, with the scan's no finer than the donor's."""
    factor = _comparable_scale(overviews, transform) // overviews.scan.scale
    return [(overviews.scan.reduced(factor) if factor > 1 else overviews.scan, overviews.donor)]


def _corrected(transform: Floats, pairs: Pairs) -> Fit | None:
    """None unless enough blocks agree on a correction."""
    matches = Matches.joined(
        [
            match_blocks(_grey(ours), warped(_grey(theirs), transform, ours.rect, ours.scale, order=1))
            for ours, theirs in pairs
        ]
    )
    correction, agreeing = fit_correction(matches, pairs[0][0].scale)
    enough = agreeing >= max(min(5, 0.6 * matches.tried), 2, matches.tried / 25, len(matches.places) / 8)
    return Fit(agreeing, transform @ correction) if enough else None


def _refined(transform: Floats, scan: Picture, donor: Picture, overlap: Rect, pairs: Pairs) -> tuple[Floats, Pairs]:
    """The transform as exact as the coarser of the two pictures allows, and the pieces that it was fitted to."""
    scale, finest = pairs[0][0].scale, max(1, int(1 / zoom_of(transform) + 0.3))
    while scale > finest:
        scale = max(scale // 4, finest)
        rects = overlap.reduced(scale).samples(SAMPLE, 4)
        wanted = {rect: footprint(transform, rect.grown(MARGIN), scale, donor.shape) for rect in rects if rect.area}
        wanted = {rect: theirs for rect, theirs in wanted.items() if theirs[0].area}
        ours, theirs = scan.read([(rect, scale) for rect in wanted]), donor.read(list(wanted.values()))
        samples = list(zip(ours, theirs, strict=True))
        if not samples or not (fit := _corrected(transform, samples)):
            break
        transform, pairs = (_corrected(fit.transform, samples) or fit).transform, pairs + samples
    return transform, pairs


def _snapped(transform: Floats, overlap: Rect) -> Floats:
    """A shift by whole pixels is made exact, so that the donor's grain is not softened by resampling."""
    points = np.array([(y, x) for y in overlap[::2] for x in overlap[1::2]], float)
    moves = mapped(transform, points) - points
    snapped = np.eye(3)
    snapped[:2, 2] = np.rint(moves.mean(axis=0))
    return snapped if abs(moves - snapped[:2, 2]).max() < 0.3 else transform


def _curves(pairs: Pairs, transform: Floats) -> ToneCurves:
    """From smoothed values, since grain and sharpness differ."""
    values, wanted = [], []
    for ours, theirs in pairs:
        theirs = warped(theirs, transform, ours.rect, ours.scale, order=1)
        both, stride = ours.valid & theirs.valid, 1 + ours.rect.area // 30_000
        values.append(valid_blur(theirs.values, both, 2)[both][::stride])
        wanted.append(valid_blur(shared(ours.values, theirs.values.shape[2]), both, 2)[both][::stride])
    return ToneCurves.fit(np.concatenate(values).astype(float), np.concatenate(wanted).astype(float))
