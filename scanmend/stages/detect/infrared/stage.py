"""The detector that uses a film scanner's infrared."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.detect import small_network
from scanmend.stages.detect.detector import RANGE, Detector, ParallelMap, Tile, UselessInfrared, logistic
from scanmend.stages.detect.infrared.ghost import OPAQUE, PICTURE_SHOWS, density, features, fit_ghost
from scanmend.stages.detect.infrared.registration import NO_OFFSET, Offset, fit_offset, registered
from scanmend.stages.detect.infrared.shadows import Shadows, find_shadows
from scanmend.stages.detect.marks import NEVER
from scanmend.stages.detect.visible import VisibleDust
from scanmend.stages.numerics.filters import blur, dilate
from scanmend.stages.parameters import whole

HALO = 6  # pixels from its core to which a shadow is followed
CAUTION = 1  # log-odds more that a mark in the picture needs, since most damage would have cast a shadow
LONGEST_SPECK = 24  # pixels
THINNER = 0.01  # the least density that film loses with its emulsion
DENSE = 0.06  # the share of a film in deep shadow beyond which the shadows may be the picture itself
NOISIEST = 0.7  # the density that a speck may need to stand out


@dataclass(frozen=True, kw_only=True)
class InfraredDust(Detector):
    """Find what blocks infrared, which the dyes of colour film let through.

    The infrared is first lined up with the picture. Its density, −log(infrared), is cleared of the picture's faint
    ghost by a regression on the visible channels. Damage is what then rises above its surroundings by seven times
    their unevenness. The mount and the sprocket holes are ignored. Mould, and a scratch in the emulsion, cast no
    shadow, so `VisibleDust` searches the picture for those. If the infrared is blank, too noisy or shows the
    picture, `scanmend.detect` warns and uses `VisibleDust` alone.

    Parameters
    ----------
    sensitivity : float
        From 0 to 1. The thresholds are doubled at 0 and halved at 1.
    size : int
        The width of the widest speck, in pixels.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> picture, infrared = np.random.default_rng(0).normal(0.6, 0.005, (2, 96, 96))
    >>> infrared[40:44, 50:54] = 0.2
    >>> mask = scanmend.detect(picture, scanmend.stages.InfraredDust(size=40), infrared=infrared).values
    >>> bool(mask[41, 52]), bool(mask[10, 10])
    (True, False)
    """

    size: int = whole(100, 1, 1000)

    @property
    def context(self) -> int:
        return max(self.size + 4 * HALO, small_network.CONTEXT)

    def fitted(self, samples: Sequence[Tile], picture_detector: VisibleDust | None = None) -> "FittedInfraredDust":
        values = np.concatenate([np.ravel(sample.infrared) for sample in samples])  # type: ignore[arg-type]
        clear = float(np.quantile(values, 0.9))
        if clear <= 0 or values.min() == values.max():
            raise UselessInfrared("the infrared is blank")
        offset = fit_offset(samples)
        lined_up = [registered(sample, offset) for sample in samples]
        picture_detector = picture_detector or VisibleDust(sensitivity=self.sensitivity)
        fitted = FittedInfraredDust(
            sensitivity=self.sensitivity,
            size=self.size,
            picture_detector=picture_detector,
            clear=clear,
            offset=offset,
            ghost=fit_ghost(lined_up, clear),
        )
        densities = np.concatenate([fitted.densities(sample)[0].ravel() for sample in lined_up])
        film = densities[densities < OPAQUE]
        fitted = dataclasses.replace(fitted, level=float(np.median(film)) if len(film) else 0)
        _check_shadows(lined_up, [fitted.shadows(sample) for sample in lined_up])
        beside = picture_detector.fitted(samples)
        # The small network alone would take drawn lines for damage, and lost emulsion is bright.
        if not beside.large and beside.polarity == "both":
            beside = dataclasses.replace(beside, polarity="bright")
        return dataclasses.replace(fitted, picture_detector=beside)

    def probability(self, tile: Tile) -> Floats:
        return np.asarray(logistic(self.log_odds(tile)))

    def log_odds(self, tile: Tile) -> Floats:
        return self.fitted([tile]).log_odds(tile)


@dataclass(frozen=True, kw_only=True)
class FittedInfraredDust(InfraredDust):
    picture_detector: VisibleDust  # for the damage that casts no shadow
    clear: float  # the infrared of clean film
    ghost: tuple[float, ...]
    offset: Offset = NO_OFFSET
    level: float = 0  # the film's usual density

    def reduction(self, shape: tuple[int, ...]) -> int | None:
        return self.picture_detector.reduction(shape)

    def informed(self, reduced: Tile, shape: tuple[int, ...], parallel: ParallelMap) -> Detector:
        return dataclasses.replace(
            self, picture_detector=cast(VisibleDust, self.picture_detector.informed(reduced, shape, parallel))
        )

    def log_odds(self, tile: Tile) -> Floats:
        densities = self.densities(registered(tile, self.offset))
        shadows = find_shadows(*densities, tile.image, self.level, self.size)
        # The thresholds are halved at the highest sensitivity, which is RANGE lower in log-odds.
        logits = RANGE * np.log2(np.maximum(shadows.strength, np.float32(0.25)))
        for _ in range(HALO):
            logits = np.where(shadows.halos, _widened(logits), logits)
        in_picture = self.picture_detector.log_odds(tile) - np.float32(CAUTION)
        return np.maximum(
            _widened(logits), np.where(_may_be_clear_damage(in_picture > -1, densities[0]), in_picture, NEVER)
        )

    @property
    def losses(self) -> list[Rect]:
        return self.picture_detector.losses

    @property
    def models(self) -> dict[str, str]:
        return self.picture_detector.models

    def densities(self, tile: Tile) -> tuple[Floats, Floats]:
        """That of the infrared without the ghost, and that of the ghost."""
        ghost = blur(features(tile.image) @ np.array(self.ghost, np.float32), 1)
        return blur(density(tile, self.clear), 1) - ghost, ghost

    def shadows(self, tile: Tile) -> Shadows:
        return find_shadows(*self.densities(tile), tile.image, self.level, self.size)


def _may_be_clear_damage(marked: Flags, densities: Floats) -> Flags:
    """A speck without a shadow is most likely a highlight, unless the infrared shows the film to be thinner there."""
    labels, count = ndimage.label(marked, np.ones((3, 3)))
    if not count:
        return marked
    lengths = np.array([max(side.stop - side.start for side in box) for box in ndimage.find_objects(labels)])
    thinning = blur(densities, 6) - densities
    least = max(3 * 1.48 * float(np.median(abs(thinning[::2, ::2]))), THINNER)
    thinner = np.bincount(labels[marked], thinning[marked] > least)[1:] > np.bincount(labels[marked])[1:] / 8
    return np.asarray(np.append(False, (lengths > LONGEST_SPECK) | thinner)[labels])


def _widened(logits: Floats) -> Floats:
    """Give each pixel the highest value of itself and its four neighbours."""
    padded = np.pad(logits, 1, mode="edge")
    return functools.reduce(
        np.maximum, (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]), logits
    )


def _check_shadows(samples: Sequence[Tile], shadows: Sequence[Shadows]) -> None:
    if np.median([each.threshold for each in shadows]) > NOISIEST:
        raise UselessInfrared("the infrared is too noisy or mottled to show damage")
    if np.mean([each.deep.mean() for each in shadows]) > DENSE:
        # Lettering on silver film is too thin for the regression. Unlike dense dust, it is all that the picture shows.
        pairs = zip(samples, shadows, strict=True)
        rest = [blur(sample.image, 1)[~dilate(each.deep, 4, 4)] for sample, each in pairs]
        if max((float(pixels.std(axis=0).max()) for pixels in rest if len(pixels) > 100), default=0) < 0.03:
            raise UselessInfrared(PICTURE_SHOWS)
