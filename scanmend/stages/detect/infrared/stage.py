"""The detector that uses a film scanner's infrared."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.dilation import grown
from scanmend.stages.detect import network
from scanmend.stages.detect.detector import Detector, Tile, UselessInfrared
from scanmend.stages.detect.infrared.ghost import OPAQUE, PICTURE_SHOWS, density, features, fit_ghost
from scanmend.stages.detect.infrared.registration import NO_OFFSET, Offset, fit_offset, registered
from scanmend.stages.detect.infrared.shadows import Shadows, find_shadows
from scanmend.stages.detect.infrared.streaks import coloured_lines
from scanmend.stages.detect.visible import VisibleDust
from scanmend.stages.numerics.filters import blur, dilate
from scanmend.stages.parameters import whole

HALO = 6
DENSE = 0.06  # the share of a film in deep shadow beyond which the shadows may be the picture itself
NOISIEST = 0.7  # the density that a speck may need to stand out


@dataclass(frozen=True, kw_only=True)
class InfraredDust(Detector):
    """Find what blocks infrared, which the dyes of colour film let through.

    The infrared is first lined up with the picture. Its density, −log(infrared), is cleared of the picture's faint
    ghost by a regression on the visible channels. Damage is what then rises above its surroundings by seven times
    their unevenness. The mount and the sprocket holes are ignored, and streaks in one dye layer are added from the
    picture. If the infrared is blank, too noisy or shows the picture, `scanmend.detect` warns and uses `VisibleDust`.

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
        return max(self.size + 4 * HALO, network.CONTEXT)

    def fitted(self, samples: Sequence[Tile]) -> Detector:
        values = np.concatenate([np.ravel(sample.infrared) for sample in samples])  # type: ignore[arg-type]
        clear = float(np.quantile(values, 0.9))
        if clear <= 0 or values.min() == values.max():
            raise UselessInfrared("the infrared is blank")
        offset = fit_offset(samples)
        lined_up = [registered(sample, offset) for sample in samples]
        fitted = Fitted(**dataclasses.asdict(self), clear=clear, offset=offset, ghost=fit_ghost(lined_up, clear))
        densities = np.concatenate([fitted.densities(sample)[0].ravel() for sample in lined_up])
        film = densities[densities < OPAQUE]
        fitted = dataclasses.replace(fitted, level=float(np.median(film)) if len(film) else 0)
        _check_shadows(lined_up, [fitted.shadows(sample) for sample in lined_up])
        return fitted

    def find(self, tile: Tile, scale: int = 1) -> Flags:
        return self.fitted([tile]).find(tile)


@dataclass(frozen=True, kw_only=True)
class Fitted(InfraredDust):
    clear: float  # the infrared of clean film
    ghost: tuple[float, ...]
    offset: Offset = NO_OFFSET
    level: float = 0  # the film's usual density

    def find(self, tile: Tile, scale: int = 1) -> Flags:
        cores, halos, *_ = self.shadows(registered(tile, self.offset))
        found = grown(ndimage.binary_dilation(cores, np.ones((3, 3)), HALO, halos), 2)
        if (lines := coloured_lines(tile.image)).any():
            found |= lines & VisibleDust(sensitivity=self.sensitivity).find(tile)
        return np.asarray(found)

    def densities(self, tile: Tile) -> tuple[Floats, Floats]:
        """That of the infrared without the ghost, and that of the ghost."""
        ghost = blur(features(tile.image) @ np.array(self.ghost, np.float32), 1)
        return blur(density(tile, self.clear), 1) - ghost, ghost

    def shadows(self, tile: Tile) -> Shadows:
        return find_shadows(*self.densities(tile), tile.image, self.level, self.size, 2 ** (1 - 2 * self.sensitivity))


def _check_shadows(samples: Sequence[Tile], shadows: Sequence[Shadows]) -> None:
    if np.median([each.threshold for each in shadows]) > NOISIEST:
        raise UselessInfrared("the infrared is too noisy or mottled to show damage")
    if np.mean([each.deep.mean() for each in shadows]) > DENSE:
        # Lettering on silver film is too thin for the regression. Unlike dense dust, it is all that the picture shows.
        pairs = zip(samples, shadows, strict=True)
        rest = [blur(sample.image, 1)[~dilate(each.deep, 4, 4)] for sample, each in pairs]
        if max((float(pixels.std(axis=0).max()) for pixels in rest if len(pixels) > 100), default=0) < 0.03:
            raise UselessInfrared(PICTURE_SHOWS)
