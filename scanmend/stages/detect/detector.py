"""The contract of the stages that make a mask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Pixels
from scanmend.errors import InputError
from scanmend.rect import Rect
from scanmend.stages.parameters import between, check_parameters

RANGE = 4  # log-odds by which the highest and the lowest sensitivity move the threshold
SENSITIVITIES = tuple(step / 100 for step in range(100, -1, -1))  # which a map of levels tells apart
ParallelMap = Callable[[Callable[[Floats], Floats], Sequence[Floats]], list[Floats]]


def logistic(log_odds: Any) -> Any:
    """Turn log-odds into probabilities. This form is several times as fast as SciPy's."""
    return 0.5 + 0.5 * np.tanh(0.5 * log_odds)


def levels(detector: "Detector", tile: "Tile") -> Pixels:
    """Count for each pixel how many of the `SENSITIVITIES` mark it. The detector must be set to the highest."""
    thresholds = [logistic(_threshold(sensitivity)) for sensitivity in SENSITIVITIES]
    return np.asarray(np.searchsorted(thresholds, detector.probability(tile)) * tile.visible, np.uint8)


def _threshold(sensitivity: float) -> float:
    return float(RANGE * (1 - 2 * sensitivity))


class Tile(NamedTuple):
    """A tile is the rectangle of a scan that a `Detector` is asked about, with its context.

    Parameters
    ----------
    image : numpy.ndarray
        Its (y, x, channel) float32 values, with one channel or three, from black at 0 to white at about 1. A dark or
        linear scan is brightened. A detector must not write to them.
    visible : numpy.ndarray
        The (y, x) pixels that are neither transparent nor NaN. No other pixel is ever marked.
    infrared : numpy.ndarray or None
        The scanner's (y, x) infrared on any scale, brought to the picture's resolution, if there is some.
    origin : tuple of int
        The (y, x) of its first pixel in the scan.

    Examples
    --------
    Make one to try a detector without a graph:

    >>> import numpy as np, scanmend
    >>> tile = scanmend.stages.Tile(np.full((32, 32, 3), 0.5, np.float32), np.ones((32, 32), bool))
    >>> scanmend.stages.VisibleDust().probability(tile).shape
    (32, 32)
    """

    image: Floats
    visible: Flags
    infrared: Floats | None = None
    origin: tuple[int, int] = (0, 0)


class UselessInfrared(Exception):
    """The infrared cannot show the damage. The message says why."""


@dataclass(frozen=True, kw_only=True)
class Detector(ABC):
    """This is the base class of a detector. A subclass defines only `probability`.

    `scanmend.detect` cuts the scan into tiles, thresholds the answers, and joins them into a lazy mask.

    Parameters
    ----------
    sensitivity : float
        From 0 to 1. A pixel is marked if its probability is above 0.98 at 0, above 0.5 at 0.5, and above 0.02 at 1.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> class BlownOut(scanmend.stages.Detector):
    ...     def probability(self, tile):
    ...         return tile.image.min(axis=2) > 0.99
    >>> int(scanmend.detect(np.array([[90, 255, 120]], np.uint8), BlownOut()).sum())
    1
    """

    sensitivity: float = between(0.5, 0, 1)

    @property
    def context(self) -> int:
        """This says how many pixels the detector must see around those that it judges."""
        return 32

    @abstractmethod
    def probability(self, tile: Tile) -> Floats | Flags:
        """Say for each (y, x) pixel of a tile how likely it is to need filling, from 0 to 1, or as booleans."""

    @property
    def threshold(self) -> float:
        """A pixel is marked if its log-odds are above this."""
        return _threshold(self.sensitivity)

    def find(self, tile: Tile) -> Flags:
        """Mark the pixels whose probability passes the threshold."""
        return self.thresholded(np.asarray(self.probability(tile)), tile)

    # The rest is internal. Before its tiles, a built-in detector meets some samples of a scan, and all of it reduced.

    def thresholded(self, found: Floats, tile: Tile) -> Flags:
        """Check the probabilities that were found for a tile, and give its mask."""
        name = type(self).__name__
        if found.shape != tile.visible.shape:
            raise InputError(f"detector {name} gave shape {found.shape}, where {tile.visible.shape} is needed")
        if found.dtype.kind not in "biuf" or not (found.min() >= 0 and found.max() <= 1):
            raise InputError(f"detector {name} must give probabilities from 0 to 1, or booleans")
        return np.asarray((found > logistic(self.threshold)) & tile.visible)

    def fitted(self, samples: Sequence[Tile]) -> "Detector":
        """Give the detector to run on the scan that these samples are from."""
        return self

    def reduction(self, shape: tuple[int, ...]) -> int | None:
        """Give the factor by which a scan of this shape is reduced for `informed`, or None to leave that step out."""
        return None

    def informed(self, reduced: Tile, shape: tuple[int, ...], parallel: ParallelMap) -> "Detector":
        """Give the detector that knows the whole scan. It may use `parallel` to run a function on several images."""
        return self

    @property
    def losses(self) -> list[Rect]:
        """These places in the scan are lost, but are too wide to be filled unasked."""
        return []

    @property
    def models(self) -> dict[str, str]:
        """These are the trained models that it runs, each with its SHA-256."""
        return {}

    def __post_init__(self) -> None:
        check_parameters(self)
