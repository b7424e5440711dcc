"""This stage inpaints by multi-patch matching with an adaptive patch size."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import box_mean
from scanmend.stages.parameters import choice, positive, whole
from scanmend.stages.texture.greedy.loop import Options, fill_greedily
from scanmend.stages.texture.synthesis import Synthesis
from scanmend.stages.window import Window

MIN_SIZES = 4  # a small window says nothing of the scan's size, and 3×3 patches alone fill badly
MAX_SIZES = 6  # in the paper the number grows with the image, without limit
LEVELS = 1024  # of the histogram that is equalised


@dataclass(frozen=True, kw_only=True)
class MultiPatch(Synthesis):
    """Fill a layer patch by patch, with a patch size and search region that adapt to the content.

    This steers the algorithm of `Criminisi` by a nonuniformity map T: the local standard deviation of the brightness,
    histogram-equalised to 0…1 [1]_. A patch has the radius ``n − floor(n·T)``, but at least 1, so patches are small in
    detailed areas. Its source must have a T within α of its own. Each iteration fills one patch for every band of T on
    the fill front.

    On the front, T comes from the known part of a square only. In an even texture, equalisation magnifies that error
    beyond α, so the right source is often excluded. Use ``alpha=1`` for a periodic pattern.

    It needs the layer named by `layer`, and copies within ``segments`` if an earlier stage gave them. It gives the
    filled layer and ``sources``, the (y, x) that each filled pixel came from.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    sizes : int
        n, the number of patch sizes, up to 15. Patches are 3 to 2n + 1 pixels wide. With 0, n is a hundredth of the
        window's shorter side, limited to 4…6.
    alpha : float
        α, the largest difference in T between a patch and its source. Smaller values search fewer sources. It is
        ignored where too few qualify.
    several : bool
        Whether an iteration fills several patches, whose T differ by more than 2α. If false, it fills only the patch of
        highest priority.
    reach : int
        How far from a patch its source is sought, in pixels along each axis. The cost grows with its square. The search
        widens by itself if it finds too few sources.

    References
    ----------
    .. [1] Applied Sciences 10, 4921, 2020.

    Examples
    --------
    A checkerboard continues through a hole:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image = np.float32(0.3 + 0.4 * ((y // 4 + x // 4) % 2))
    >>> mask = np.pad(np.ones((8, 8), bool), 20)
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.MultiPatch(layer="image", sizes=3)))
    >>> bool(abs(result - image).max() < 0.01)
    True
    """

    sizes: int = whole(0, 0, 15)
    alpha: float = positive(0.1)
    several: bool = choice(True, False)
    reach: int = whole(128)

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        sizes = int(self.sizes) or min(max(round(min(window.hole.shape) / 100), MIN_SIZES), MAX_SIZES)
        options = Options(sizes, int(self.reach), adaptive=True, max_gap=float(self.alpha), several=bool(self.several))
        return fill_greedily(values, window, options, nonuniformity(values, window.known, 2 * sizes + 1))


def nonuniformity(values: Floats, known: Flags, side: int) -> Floats:
    """Return T, the standard deviation of the known brightness in a square, equalised to 0…1 (eq. 6 to 8)."""
    grey = values.mean(axis=2)
    weights = known.astype(np.float32)
    grey -= grey[known].mean()
    known_fraction, first, second = (box_mean(weights * grey**power, side) for power in range(3))
    known_fraction = np.maximum(known_fraction, 1e-9)
    deviation = np.sqrt(np.maximum(second / known_fraction - (first / known_fraction) ** 2, 0))
    steps = np.minimum(deviation / (deviation[known].max() + 1e-12) * LEVELS, LEVELS - 1).astype(int)
    return np.asarray((np.bincount(steps[known], minlength=LEVELS).cumsum() / known.sum())[steps], np.float32)
