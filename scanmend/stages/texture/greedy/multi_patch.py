"""Multi-patch matching with adaptive patch size."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import box_mean
from scanmend.stages.stage import choice, positive, whole
from scanmend.stages.texture.greedy.loop import Options, fill_greedily
from scanmend.stages.texture.synthesis import Synthesis
from scanmend.stages.window import Window

MAX_SIZES = 6  # in the paper the number grows with the image, without limit
LEVELS = 1024  # of the histogram that is equalised


@dataclass(frozen=True, kw_only=True)
class MultiPatch(Synthesis):
    """Criminisi's loop steered by a map T of nonuniformity (Applied Sciences 10, 4921).

    Patches shrink where T is high, sources must have a T within α of the target's, and each turn fills one
    patch for every band of T on the front.
    """

    sizes: int = whole(0, 0, 15)  # n: patches are 3 to 2n + 1 wide. 0 takes a hundredth of the window's shorter side
    alpha: float = positive(0.1)
    several: bool = choice(True, False)  # False fills one patch a turn
    reach: int = whole(128)  # how far from a patch its source is sought

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        sizes = int(self.sizes) or min(max(round(min(window.hole.shape) / 100), 1), MAX_SIZES)
        options = Options(sizes, int(self.reach), adaptive=True, max_gap=float(self.alpha), several=bool(self.several))
        return fill_greedily(values, window, options, nonuniformity(values, window.known, 2 * sizes + 1))


def nonuniformity(values: Floats, known: Flags, side: int) -> Floats:
    """T: the standard deviation of the known brightness in a square, histogram-equalised to 0…1 (eq. 6 to 8)."""
    grey, weights = values.mean(axis=2), known.astype(np.float32)
    grey -= grey[known].mean()
    known_fraction, first, second = (box_mean(weights * grey**power, side) for power in range(3))
    known_fraction = np.maximum(known_fraction, 1e-9)
    deviation = np.sqrt(np.maximum(second / known_fraction - (first / known_fraction) ** 2, 0))
    steps = np.minimum(deviation / (deviation[known].max() + 1e-12) * LEVELS, LEVELS - 1).astype(int)
    return np.asarray((np.bincount(steps[known], minlength=LEVELS).cumsum() / known.sum())[steps], np.float32)
