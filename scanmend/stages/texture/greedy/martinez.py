"""This stage is the exemplar-based inpainting of Martínez-Noriega, Roumy and Blanchard."""

from dataclasses import dataclass

from scanmend.arrays import Floats, Ints
from scanmend.stages.parameters import between, choice, odd, positive, whole
from scanmend.stages.texture.greedy.loop import Options, fill_greedily
from scanmend.stages.texture.synthesis import Synthesis
from scanmend.stages.window import Window


@dataclass(frozen=True, kw_only=True)
class Martinez(Synthesis):
    """Fill a layer patch by patch, each from a weighted combination of several coherent matches.

    This changes the priority and the distance of `Criminisi` to [1]_::

        P = C·exp(D / 2σ²),    d = SSD·√(1 − Σ√(ρp·ρq))

    C is the confidence, D the data term, and SSD the sum of squared differences. The root is the Hellinger distance
    between the histograms ρp and ρq of the two patches; it rejects sources that fit the known pixels but would bring in
    something foreign. Each patch is filled with a combination of its K nearest sources. The paper gives no values for
    K, σ, T and the number of bins. The defaults, and 32 bins for each channel, gave the best PSNR on our pictures.

    It needs the layer named by `layer`, and copies within ``segments`` if an earlier stage gave them. It gives the
    filled layer and ``sources``, the (y, x) of each filled pixel's best match.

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
    matches : int
        K, the number of sources that are combined, from 1 to 64. More give a smoother fill, and 1 copies the best.
    sigma : float
        σ in the priority. Smaller values favour edges more strongly over confidence.
    threshold : float
        T, the gradient above which a patch counts as structure, as a fraction of white per pixel. The histogram of such
        a patch is extrapolated separately on each side of its edge.
    distance : {"ssd", "ssim"}
        The factor that multiplies the Hellinger distance: SSD, or 1 − SSIM of the brightness.
    weights : {"lle", "nlm"}
        How the sources are weighted: by locally linear embedding, which best reconstructs the known pixels, or as in
        non-local means, by exp(−d / d₁) with d₁ the smallest distance.
    shortlist : int
        How many of the nearest patches by SSD are ranked by the full distance; at least `matches` are. Larger values
        are closer to the paper, and slower.

    References
    ----------
    .. [1] Martínez-Noriega, Roumy and Blanchard, "Exemplar-Based Image Inpainting: Fast Priority and Coherent Nearest
           Neighbor Search", MLSP 2012.

    Examples
    --------
    A periodic pattern is recovered exactly:

    >>> import numpy as np
    >>> import scanmend
    >>> from scanmend import Pipeline, stages
    >>> image = np.tile(np.random.default_rng(0).integers(0, 256, (6, 6), np.uint8), (8, 8))
    >>> mask = np.pad(np.ones((8, 8), bool), 20)
    >>> result = scanmend.restore(image * ~mask, mask, Pipeline(stages.Martinez(layer="image")))
    >>> np.array_equal(result, image)
    True
    """

    patch: int = odd(9)
    reach: int = whole(128)
    matches: int = whole(8, 1, 64)
    sigma: float = positive(0.5)
    threshold: float = between(0.1, 0)
    distance: str = choice("ssd", "ssim")
    weights: str = choice("lle", "nlm")
    shortlist: int = whole(128, 2)

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        return fill_greedily(values, window, self._options())

    def _options(self) -> Options:
        return Options(
            int(self.patch) // 2,
            int(self.reach),
            sigma=float(self.sigma),
            shortlist=int(max(self.shortlist, self.matches)),
            threshold=float(self.threshold),
            ssim=self.distance == "ssim",
            matches=int(self.matches),
            lle=self.weights == "lle",
        )
