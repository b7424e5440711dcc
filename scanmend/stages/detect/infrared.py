"""Dust in a film scanner's infrared."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.discs import grown
from scanmend.stages.detect.detector import Detector, Sight
from scanmend.stages.detect.relief import top_hat
from scanmend.stages.numerics.filters import blur, dilate
from scanmend.stages.stage import whole

# Densities are natural logarithms, so a small one is the share of the light that is lost.
FAINTEST = 0.07  # of a speck
DEVIATIONS = 7  # by which a speck stands out from grain and mottle
OPAQUE = 1.2  # a ground this dense is the mount, not film
SMALL = 14  # specks up to this wide are told from mottle more easily
HALO = 6
CELL = 6
MOST_DUST = 0.06  # of a picture; more than that is the picture itself
PICTURE_SHOWS = (
    "the picture itself shows in the infrared, as with silver black-and-white film and Kodachrome, so nothing is "
    "marked; detect without infrared, or paint a mask"
)


@dataclass(frozen=True, kw_only=True)
class InfraredDust(Detector):
    """Find what blocks infrared, which colour film's dyes let through.

    The density −log(infrared) is cleared of the picture's faint ghost by a regression on the visible channels. Damage
    is what then rises above its surroundings by many times their own unevenness. Where the ghost is no longer faint,
    picture and dust cannot be told apart, and nothing is marked.
    """

    size: int = whole(100, 1, 500)  # of the widest speck, in pixels

    @property
    def context(self) -> int:
        return max(self.size, SMALL) + 4 * HALO

    def calibrated(self, samples: Sequence[Sight]) -> tuple[Detector, str | None]:
        clear = float(np.quantile(np.concatenate([np.ravel(_infrared(sample)) for sample in samples]), 0.9))
        ghost, strong = _fit_ghost(samples, clear)
        fitted = Calibrated(**dataclasses.asdict(self), clear=clear, ghost=ghost)
        if strong or fitted.sees_a_picture(samples):
            return dataclasses.replace(fitted, blind=True), PICTURE_SHOWS
        return fitted, None

    def find(self, sight: Sight) -> Flags:
        return self.calibrated([sight])[0].find(sight)


@dataclass(frozen=True, kw_only=True)
class Calibrated(InfraredDust):
    clear: float  # the infrared of clean film
    ghost: tuple[float, ...]  # a coefficient for each of `_features`
    blind: bool = False

    def find(self, sight: Sight) -> Flags:
        if self.blind:
            return np.zeros_like(sight.visible)
        cores, halos, _ = self._levels(sight)
        return grown(ndimage.binary_dilation(cores, np.ones((3, 3)), HALO, halos), 2)

    def sees_a_picture(self, samples: Sequence[Sight]) -> bool:
        """Lettering on silver film is too thin for the regression, but there is more of it than there is ever dust."""
        middling = dataclasses.replace(self, sensitivity=0.5)
        return bool(np.mean([middling._levels(sample)[2] for sample in samples]) > MOST_DUST)

    def _levels(self, sight: Sight) -> tuple[Flags, Flags, float]:
        """What is surely damage, what may be its halo, and the share of the film that is deeply shaded."""
        ghost = blur(_features(sight.image) @ np.array(self.ghost, np.float32), 1)
        density = blur(_density(_infrared(sight), self.clear), 1) - ghost
        # The infrared is softer than the picture and may be shifted, so the ghost's edges never cancel exactly.
        slack = ndimage.morphological_gradient(ghost, 7)
        cores, halos = np.zeros((2, *density.shape), bool)
        reliefs = [top_hat(density, size) for size in sorted({min(SMALL, self.size), self.size})]
        film = ~dilate(density - reliefs[-1] + ghost > OPAQUE, 2, 2)
        if not film.any():
            return cores, halos, 0
        for relief in reliefs:
            middle = np.median(relief[film])
            deviation = 1.48 * np.median(abs(relief[film] - middle))
            cores |= relief - middle - slack > self.strictness * max(FAINTEST, DEVIATIONS * deviation)
            halos |= relief - middle > max(FAINTEST / 3, 3.5 * deviation)
        return cores & film, halos & film, float(np.mean(reliefs[0][film] > 5 * FAINTEST))


def _infrared(sight: Sight) -> Floats:
    assert sight.infrared is not None
    return sight.infrared


def _density(infrared: Floats, clear: float) -> Floats:
    return np.asarray(-np.log(np.maximum(infrared / np.float32(clear or 1), np.float32(0.01))))


def _features(image: Floats) -> Floats:
    """Values and their logarithms, which between them fit linear, gamma-encoded and inverted scans."""
    return np.concatenate([image, np.log(np.maximum(image, 0) + np.float32(0.03))], axis=2)


def _fit_ghost(samples: Sequence[Sight], clear: float) -> tuple[tuple[float, ...], bool]:
    """The coefficients, and whether the ghost is too strong to take out.

    The fit is to steps between nearby places, in which uneven lighting has little part. Medians keep dust out of it.
    """
    steps, mount = [], []
    for sample in samples:
        planes = np.dstack([_density(_infrared(sample), clear), _features(sample.image)])
        cells = ndimage.median_filter(blur(planes, 1.5)[::CELL, ::CELL], (5, 5, 1))
        for first, second in ((cells[3:], cells[:-3]), (cells[:, 3:], cells[:, :-3])):
            steps.append((first - second).reshape(-1, cells.shape[2]))
            mount.append(np.maximum(first[..., 0], second[..., 0]).ravel() > OPAQUE)
    every, on_mount = np.concatenate(steps).astype(np.float64), np.concatenate(mount)
    infrared, visible = every[~on_mount, 0], every[~on_mount, 1:]
    count = visible.shape[1]
    if len(infrared) < 10 * count:
        return (0.0,) * count, bool(len(every) >= 10 * count)
    weights = np.ones(len(infrared))
    for _ in range(6):  # reweighted, towards the least absolute error
        gram = (visible.T * weights) @ visible / weights.sum() + 2e-5 * np.eye(count)
        ghost = np.linalg.solve(gram, (visible.T * weights) @ infrared / weights.sum())
        weights = 1 / np.maximum(abs(infrared - visible @ ghost), 0.01)
    shown, picture = (np.quantile(abs(x), 0.98) for x in (visible @ ghost, visible[:, count // 2 :].mean(axis=1)))
    return tuple(ghost.tolist()), bool(shown > 0.2 or shown > max(0.04, 0.25 * picture))
