"""Telling the shadows of damage from grain, mottle, the mount and the holes in a film."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.detect.infrared.ghost import OPAQUE
from scanmend.stages.numerics.filters import blur, dilate

PLAIN, FAINTEST = 0.07, 0.02  # densities; a shadow between the two counts only if the picture shows something there
DEEP = 0.35
DEVIATIONS = 7  # by which a shadow stands out from grain and mottle
FRINGE = 0.3  # the share of the deepest shadow nearby below which a pixel is not part of it
SMALL = 14  # specks up to this wide are told from mottle more easily


class Shadows(NamedTuple):
    strength: Floats  # a pixel is surely damage where this is above 1
    halos: Flags  # these pixels are damage if one that surely is lies near
    deep: Flags  # far darker than its surroundings
    threshold: float  # the density that a small speck needs


def find_shadows(density: Floats, ghost: Floats, image: Floats, level: float, size: int) -> Shadows:
    """`density` is without the `ghost`, and `level` is its usual value on this film."""
    strength = np.zeros_like(density)
    halos = np.zeros(density.shape, bool)
    holes = _holes(density, image, level, size)
    # As dense as the mount, the holes are no ground against which the film between them could look like a speck.
    sizes = sorted({min(SMALL, size), size})
    raised = np.where(holes, np.float32(2 * OPAQUE), density)
    reliefs = [top_hat(raised, each) for each in sizes]
    film = ~dilate((raised - reliefs[-1] + ghost > OPAQUE) | holes, 2, 2)
    if not film.any():
        return Shadows(strength, halos, halos, 0)
    # The infrared is softer than the picture, so the ghost's edges never cancel exactly.
    slack = ndimage.morphological_gradient(ghost, 7)
    seen = _stands_out(image)
    thresholds = []
    level_film = np.where(film, density, np.float32(level))
    for each, relief in zip(sizes, reliefs, strict=True):
        # The top-hat ignores edges, and the median ignores the valleys of mottle. A speck stands out from both.
        height = np.minimum(relief, density - _ground(density, each))
        if each > SMALL:  # as a share of the light, since the logarithm deepens the broad valleys
            height = -np.expm1(-height)
        noise = 1.48 * float(np.median(abs(level_film - ndimage.uniform_filter(level_film, 2 * each + 1))[film][::3]))
        # Dense dust makes that estimate far too high, but leaves the quietest places as they are.
        quiet = 2.5 * float(np.ptp(np.quantile(relief[film][::3], (0.05, 0.3))))
        thresholds.append(min(DEVIATIONS * noise, max(DEEP, 2 * DEVIATIONS * quiet)))
        least = np.where(seen, max(FAINTEST, thresholds[-1]), max(PLAIN, thresholds[-1]))
        strength = np.maximum(strength, (height - slack) / least.astype(np.float32))
        halos |= height > max(FAINTEST / 2, thresholds[-1] / 2.5)
    # The infrared is soft, so a deep shadow has a fringe in which the picture is sound.
    light = -np.expm1(-np.maximum(reliefs[-1], 0))
    own = film & (light > FRINGE * ndimage.maximum_filter(light, 9))
    return Shadows(strength * own, halos & own, film & (reliefs[0] > DEEP), thresholds[0])


def top_hat(values: Floats, size: int) -> Floats:
    """The height of whatever is at most `size` pixels wide. Edges, slopes and a frame along the border have none."""
    side = size + 1 + size % 2
    padded = np.pad(values, side // 2, mode="edge")
    opened = ndimage.grey_opening(padded, (side, side), mode="nearest")
    return np.asarray(values - opened[side // 2 : -(side // 2), side // 2 : -(side // 2)])


def _ground(density: Floats, size: int) -> Floats:
    """The median over a square of about twice `size`, taken on a coarse grid."""
    step = max(size // 3, 1)
    coarse = ndimage.median_filter(density[::step, ::step], 7, mode="nearest")
    enlarged = coarse.repeat(step, axis=1)[:, : density.shape[1]].repeat(step, axis=0)[: len(density)]
    return np.asarray(ndimage.uniform_filter(enlarged, step, origin=-(step // 2) + (1 - step % 2)))


def _holes(density: Floats, image: Floats, level: float, size: int) -> Flags:
    """Where there is no film: the infrared is clearer than film's, and the picture white, or black if inverted."""
    blank = (image.min(axis=2) > 0.9) | (image.max(axis=2) < 0.03)
    holes: Flags = blank & (density < level - FAINTEST)
    if not holes.any():
        return holes
    holes = dilate(~dilate(~holes, 2, 2), 6, 6)  # with their cut edges, which cast shadows
    # A blown-out sky looks the same, but it encloses its specks, and holes do not enclose the film.
    labels, _ = ndimage.label(blank)
    for number, box in enumerate(ndimage.find_objects(labels), start=1):
        if min(side.stop - side.start for side in box) > 2 * SMALL:
            own = labels[box] == number
            if (islands := ndimage.binary_fill_holes(own) & ~own).any():
                holes[box] &= ~dilate(islands, size // 4 + SMALL, size // 4 + SMALL) | ~(own | islands)
    return holes


def _stands_out(image: Floats) -> Flags:
    """Where the picture has some detail that is stronger than its grain."""
    level = image.mean(axis=2)
    detail = np.abs(blur(level, 1) - blur(level, 5))
    return dilate(detail > 6 * np.median(detail[::2, ::2]) + 0.002, 2, 2)
