"""These stages grow texture one pixel at a time, from the hole's border inwards."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import kernel, wide
from scanmend.stages.numerics.onion import peel
from scanmend.stages.parameters import between, odd, whole
from scanmend.stages.texture.search import HUGE, PaddedImage, new_matches, new_template, read_template, search
from scanmend.stages.texture.synthesis import Synthesis
from scanmend.stages.window import Window

MAX_CHOICES = 16


@dataclass(frozen=True, kw_only=True)
class LocalSynthesis(Synthesis):
    """Fill a layer pixel by pixel, from the most similar neighbourhood in the same segment.

    The hole is filled from its border inwards. The known and already filled pixels around a target are compared with
    each candidate's neighbourhood by the sum of squared differences (SSD), and the centre of the best match is copied
    [1]_. A segment with no source within four times `reach` copies from all segments.

    It needs the layer named by `layer`, and copies within ``segments`` if an earlier stage gave them. It gives the
    filled layer and ``sources``, the (y, x) that each filled pixel came from.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    patch : int
        The side of the compared neighbourhood, an odd number of pixels from 3 to 31. Larger values reproduce coarser
        patterns, and are slower.
    reach : int
        How far from a pixel its source is sought, in pixels along each axis. The cost grows with its square. The search
        widens by itself if it finds too few sources.

    References
    ----------
    .. [1] Grossauer, "A Combined PDE and Texture Synthesis Approach to Inpainting", ECCV 2004, §2.5.

    Examples
    --------
    A periodic pattern is recovered exactly:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> image = np.tile(np.random.default_rng(0).integers(0, 256, (6, 6), np.uint8), (8, 8))
    >>> mask = np.pad(np.ones((8, 8), bool), 20)
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.LocalSynthesis(layer="image")))
    >>> np.array_equal(result, image)
    True
    """

    patch: int = odd(7)
    reach: int = whole(40)

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        return grow(values, window, patch=self.patch, reach=self.reach)


@dataclass(frozen=True, kw_only=True)
class EfrosLeung(Synthesis):
    """Fill a layer pixel by pixel, from a random choice among the best-matching neighbourhoods.

    The hole is filled from its border inwards [1]_. Neighbourhoods are compared by the sum of squared differences,
    under a Gaussian with a standard deviation of ``patch / 4``. Of the 16 best matches, those within a factor
    ``1 + tolerance`` of the best qualify, and the centre of a random one is copied. The choice follows the
    restoration's seed.

    It needs the layer named by `layer`, and copies within ``segments`` if an earlier stage gave them. It gives the
    filled layer and ``sources``, the (y, x) that each filled pixel came from. With `cartoon`, it also needs
    ``structure``.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    patch : int
        The side of the compared neighbourhood, an odd number of pixels from 3 to 31. Larger values reproduce coarser
        patterns, and are slower.
    reach : int
        How far from a pixel its source is sought, in pixels along each axis. The cost grows with its square. The search
        widens by itself if it finds too few sources.
    tolerance : float
        How much a match's distance may exceed the best one, as a fraction of it. Larger values give a more varied fill,
        and 0 always takes the best match.
    cartoon : float
        If not 0, only pixels whose structure has a brightness within this much of the target's are searched, as a
        fraction of white. This acts as a rough segmentation [2]_. It is ignored where too few sources qualify.

    References
    ----------
    .. [1] Efros and Leung, 1999.
    .. [2] Bertalmío, Vese, Sapiro and Osher, "Simultaneous Structure and Texture Image Inpainting", IEEE Transactions
           on Image Processing 12(8), 2003, §III and Fig. 8.

    Examples
    --------
    A periodic pattern is recovered exactly:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> image = np.tile(np.random.default_rng(0).integers(0, 256, (6, 6), np.uint8), (8, 8))
    >>> mask = np.pad(np.ones((8, 8), bool), 20)
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.EfrosLeung(layer="image")))
    >>> np.array_equal(result, image)
    True
    """

    patch: int = odd(7)
    reach: int = whole(32)
    tolerance: float = between(0.1, 0)
    cartoon: float = between(0.0, 0)

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer, "structure") if self.cartoon else (self.layer,)

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        features, max_gap = (window["structure"].mean(axis=2), self.cartoon) if self.cartoon else (None, HUGE)

        return grow(
            values,
            window,
            patch=self.patch,
            reach=self.reach,
            sigma=self.patch / 4,
            tolerance=self.tolerance,
            features=features,
            max_gap=max_gap,
        )


def grow(
    values: Floats,
    window: Window,
    *,
    patch: int,
    reach: int,
    sigma: float = 0.0,
    tolerance: float = 0.0,
    features: Floats | None = None,
    max_gap: float = HUGE,
) -> tuple[Floats, Ints]:
    """Fill each pixel from a random one of the matches within a factor 1 + `tolerance` of the best."""
    radius = patch // 2
    padded = PaddedImage.of_window(values, window, radius, radius, features)
    order = padded.indices(peel(window.hole)[0])
    source_map = _grow(
        padded, order, window.rng().random(len(order)), reach, float(sigma), float(tolerance), float(max_gap)
    )
    return padded.values(), padded.sources(source_map)


@kernel
def _grow(
    padded: PaddedImage, order: Ints, random: Floats, reach: int, sigma: float, tolerance: float, max_gap: float
) -> Ints:
    channels = len(padded.planes)
    filled = padded.filled.ravel()
    planes = padded.planes.reshape(channels, -1)
    source_map = np.full(filled.size, -1, np.int32)
    template = new_template(padded.border, channels)
    best = new_matches(MAX_CHOICES if tolerance else 1)
    for i in range(len(order)):
        index = wide(order[i])
        size = read_template(padded, index, padded.border, sigma, template)
        found = search(padded, template, size, index, reach, max_gap, best)
        while best.distances[found - 1] > (1 + tolerance) * best.distances[0]:
            found -= 1
        source_map[index] = best.indices[int(random[i] * found)]
        filled[index] = True
        for c in range(channels):
            planes[c, index] = planes[c, source_map[index]]
    return source_map.reshape(padded.filled.shape)
