"""This stage is Criminisi's exemplar-based inpainting."""

from dataclasses import dataclass

from scanmend.arrays import Floats, Ints
from scanmend.stages.parameters import odd, whole
from scanmend.stages.texture.greedy.loop import Options, fill_greedily
from scanmend.stages.texture.synthesis import Synthesis
from scanmend.stages.window import Window


@dataclass(frozen=True, kw_only=True)
class Criminisi(Synthesis):
    """Fill a layer by copying whole patches, continuing strong edges first.

    Each iteration takes the pixel p on the fill front with the highest priority [1]_ [2]_::

        P(p) = C(p)·D(p),    D(p) = |∇⊥I·n|

    The confidence C is the mean over the patch of a map that is 1 at known pixels, 0 at missing ones, and inherited by
    filled ones. The data term D is the strength of the isophote that meets the front, whose normal is n. The missing
    part of the patch is copied from the source patch with the least sum of squared differences.

    It needs the layer named by `layer`, and copies within ``segments`` if an earlier stage gave them. It gives the
    filled layer and ``sources``, the (y, x) that each filled pixel came from.

    Parameters
    ----------
    layer : str
        The layer to fill. Use ``"image"`` to fill the scan itself, with no decomposition.
    patch : int
        The side of a patch, an odd number of pixels from 3 to 31. It should be larger than the elements of the texture.
        Larger patches keep more structure, but find fewer close matches.
    reach : int
        How far from a patch its source is sought, in pixels along each axis. The cost grows with its square. The search
        widens by itself if it finds too few sources.

    References
    ----------
    .. [1] Criminisi, Pérez and Toyama, 2004.
    .. [2] Applied Sciences 10, 4921, 2020, §2.

    Examples
    --------
    A periodic pattern is recovered exactly:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> image = np.tile(np.random.default_rng(0).integers(0, 256, (6, 6), np.uint8), (8, 8))
    >>> mask = np.pad(np.ones((8, 8), bool), 20)
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.Criminisi(layer="image")))
    >>> np.array_equal(result, image)
    True
    """

    patch: int = odd(9)
    reach: int = whole(128)

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        return fill_greedily(values, window, Options(int(self.patch) // 2, int(self.reach)))
