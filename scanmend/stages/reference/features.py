"""This module finds one picture in another, however it is shifted, turned, scaled or exposed.

The features are multi-scale oriented patches (Brown, Szeliski and Winder, 2005), and RANSAC finds the similarity
transform that most of their matches agree on.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import blur, dilate, gradient
from scanmend.stages.reference.crop import Crop

SAMPLES = (np.arange(8) - 3.5) * 2.5  # where a descriptor looks, along each axis
REACH = 9
LEVEL_RATIO = 2 ** (1 / 3)
FEW = 1500  # features of the smaller picture
MANY = 12_000  # features of the larger picture
TRIALS = 1000
LEAST_MATCHES = 5
Points = np.typing.NDArray[np.complexfloating]  # y + ix, so that a similarity transform is a·p + b


class Features(NamedTuple):
    places: Points  # in the whole picture
    sizes: Floats  # of a pixel of the level at which each was found
    descriptors: Floats


def find_similarity(scan: Crop, other: Crop) -> Floats | None:
    """Return the transform between two grey crops, if enough features agree on one."""
    budgets = (FEW, MANY) if scan.rect.area <= other.rect.area else (MANY, FEW)
    ours, theirs = _features(scan, budgets[0]), _features(other, budgets[1])
    if min(len(ours.places), len(theirs.places)) < LEAST_MATCHES:
        return None
    first, second = _matches(ours, theirs) if budgets[0] == FEW else _matches(theirs, ours)[::-1]
    found = _consensus(ours.places[first], theirs.places[second], theirs.sizes[second], ours.sizes[first])
    if found is None:
        return None
    a, b = found
    return np.array([[a.real, -a.imag, b.real], [a.imag, a.real, b.imag], [0, 0, 1]])


def _features(crop: Crop, most: int) -> Features:
    valid = crop.valid
    size = 1.0
    plane = crop.guessed()[..., 0].astype(np.float64)
    plane = ((plane - plane.mean()) / (plane.std() or 1)).astype(np.float32)
    found = [Features(np.empty(0, complex), np.empty(0), np.empty((0, len(SAMPLES) ** 2), np.float32))]
    while min(plane.shape) > 2 * REACH + 4:
        ys, xs = _corners(plane, ~dilate(~valid, 2, 2), int(most * (1 - LEVEL_RATIO**-2) / size**2) + 20)
        places = ((ys + 0.5) * size + crop.rect.top + 1j * ((xs + 0.5) * size + crop.rect.left)) * crop.scale
        found.append(Features(places, np.full(len(ys), size * crop.scale), _descriptors(plane, ys, xs)))
        shape = [int(side / LEVEL_RATIO) for side in plane.shape]
        size *= LEVEL_RATIO
        plane, valid = (
            ndimage.affine_transform(each, [LEVEL_RATIO] * 2, (LEVEL_RATIO - 1) / 2, shape, order=order, mode="nearest")
            for each, order in ((blur(plane, 0.5), 1), (valid, 0))
        )
    return Features(*map(np.concatenate, zip(*found, strict=True)))


def _corners(plane: Floats, allowed: Flags, most: int) -> tuple[Ints, Ints]:
    """Find the local maxima of the Harris measure that stand out most from their neighbourhood."""
    dy, dx = gradient(blur(plane, 1))
    yy, xy, xx = blur(dy * dy, 1.5), blur(dy * dx, 1.5), blur(dx * dx, 1.5)
    strength = (yy * xx - xy * xy) / (yy + xx + 1e-12)
    peaks = (strength == ndimage.maximum_filter(strength, 5)) & (strength > 1e-7) & allowed
    ys, xs = np.add(np.nonzero(peaks[REACH:-REACH, REACH:-REACH]), REACH)
    prominence = strength[ys, xs] / np.sqrt(abs(ndimage.uniform_filter(strength, 41)[ys, xs]) + 1e-9)
    chosen = np.argsort(-prominence, kind="stable")[:most]
    return ys[chosen], xs[chosen]


def _descriptors(plane: Floats, ys: Ints, xs: Ints) -> Floats:
    """Describe each corner in whole numbers, whose products add up exactly in whatever order a BLAS takes them."""
    dy, dx = gradient(blur(plane, 3.5))
    turns = np.exp(1j * np.arctan2(dx[ys, xs], dy[ys, xs]))
    places = (ys + 1j * xs)[:, None] + turns[:, None] * (SAMPLES[:, None] + 1j * SAMPLES).ravel()
    patches = ndimage.map_coordinates(blur(plane, 1.4), [places.real, places.imag], order=1, mode="nearest")
    patches -= patches.mean(axis=1, keepdims=True)
    return np.asarray(np.rint(patches * 1000 / (np.sqrt(np.square(patches).sum(axis=1, keepdims=True)) + 1e-12)))


def _matches(few: Features, many: Features) -> tuple[Ints, Ints]:
    """Find the pairs whose descriptors are clearly nearer than those of any other place."""
    best = []
    ratios = []
    for start in range(0, len(few.places), 256):
        part = few.descriptors[start : start + 256]
        distances = np.square(many.descriptors).sum(axis=1) - 2 * part @ many.descriptors.T
        distances += np.square(part).sum(axis=1, keepdims=True)
        nearest = distances.argmin(axis=1)
        least = distances.min(axis=1)
        # The same corner is found again on the next level, and is no rival.
        for row, index in zip(distances, nearest, strict=True):
            rivals = np.flatnonzero(row <= 2 * row[index])
            row[rivals[abs(many.places[rivals] - many.places[index]) < 4 * many.sizes[index]]] = np.inf
        best.append(nearest)
        ratios.append((least + 1) / (distances.min(axis=1) + 1))
    ratio = np.concatenate(ratios)
    chosen = np.argsort(ratio, kind="stable")[: min(int((ratio < 0.8).sum()), 300)]
    return chosen, np.concatenate(best)[chosen]


def _consensus(ours: Points, theirs: Points, sizes: Floats, own_sizes: Floats) -> tuple[complex, complex] | None:
    if len(ours) < LEAST_MATCHES:
        return None
    first, second = np.random.default_rng(0).integers(len(ours), size=(2, TRIALS))
    with np.errstate(divide="ignore", invalid="ignore"):
        a = ((theirs[first] - theirs[second]) / (ours[first] - ours[second]))[:, None]
        near = abs(a * (ours - ours[first, None]) + theirs[first, None] - theirs) < 3 * sizes
        agreeing = near & (abs(np.log(abs(a) * own_sizes / sizes)) < 0.5)
    inliers = agreeing[agreeing.sum(axis=1).argmax()]
    if inliers.sum() < LEAST_MATCHES:
        return None
    ours, theirs = ours[inliers], theirs[inliers]
    centred = ours - ours.mean()
    factor = complex((centred.conj() * theirs).sum() / np.square(abs(centred)).sum())
    return (factor, complex(theirs.mean() - factor * ours.mean())) if factor else None
