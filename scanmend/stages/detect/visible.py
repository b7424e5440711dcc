"""Dust, hairs, scratches, cracks and flakes in the picture alone."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.errors import InputError
from scanmend.stages.detect import network
from scanmend.stages.detect.candidates import candidates, is_lone_speck, is_outline
from scanmend.stages.detect.detector import Detector, Tile
from scanmend.stages.stage import choice, whole

WIDEST = 40  # pixels of damage that the network knows well
LONE = 2.5  # log-odds that a lone speck on a plain ground gains
RANGE = 4  # log-odds by which the highest and the lowest sensitivity move the threshold


@dataclass(frozen=True, kw_only=True)
class VisibleDust(Detector):
    """Find dust, hairs, scratches, cracks and flakes in the picture alone, with a trained network.

    A U-Net [1]_ gives each pixel the probability that it is damage. Each connected component of likely pixels
    is then judged as a whole, by a logistic regression on its probabilities, its shape and its surroundings. Those that
    pass are widened to take in their halo.

    Parameters
    ----------
    sensitivity : float
        From 0 to 1. A higher value finds more damage, and marks more that is not damage.
    size : int
        The width of the widest speck, in pixels. Wider marks are left alone, and a line may be half as wide.
        Above 40, a reduced copy of the scan is searched too, which suits scans of several thousand dpi.
    polarity : {"both", "bright", "dark"}
        Whether to mark damage that is brighter than the picture, darker, or either.
    model : str or path, optional
        An ONNX file of your own weights, as ``python -m training`` writes it. By default the shipped weights are used.

    References
    ----------
    .. [1] O. Ronneberger, P. Fischer and T. Brox, "U-Net: convolutional networks for biomedical image
           segmentation", MICCAI 2015.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> sky = np.random.default_rng(0).normal(170, 3, (96, 96)).astype(np.uint8)
    >>> sky[40:43, 50:55] = 20
    >>> mask = scanmend.detect(sky, scanmend.stages.VisibleDust(polarity="dark")).values
    >>> bool(mask[41, 52]), bool(mask[10, 10])
    (True, False)
    """

    size: int = whole(32, 1, 1000)
    polarity: str = choice("both", "bright", "dark")
    model: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.model, str | os.PathLike | None):
            raise InputError(f"VisibleDust: model must be the path of an ONNX file, not {self.model!r}")

    @property
    def context(self) -> int:
        return network.CONTEXT

    @property
    def scales(self) -> tuple[int, ...]:
        coarsest = 2 ** max(math.ceil(math.log2(self.size / WIDEST)), 0)
        return tuple(sorted({max(coarsest // 4, 1), coarsest}))

    def fitted(self, samples: Sequence[Tile]) -> "VisibleDust":
        if self.model is None:
            return self
        return WithWeights(
            sensitivity=self.sensitivity, size=self.size, polarity=self.polarity, weights=network.read_model(self.model)
        )

    def find(self, tile: Tile, scale: int = 1) -> Flags:
        image = tile.image
        if not tile.visible.all():  # whatever a transparent pixel holds must not look like a speck or an edge
            if not tile.visible.any():
                return tile.visible
            nearest = ndimage.distance_transform_edt(~tile.visible, return_distances=False, return_indices=True)
            image = image[tuple(nearest)]
        return self.mask(image, network.logits(image, self._weights), scale) & tile.visible

    def mask(self, image: Floats, logits: Floats, scale: int = 1) -> Flags:
        """From the network's output."""
        allowed = None if self.polarity == "both" else (logits[1] > 0) == (self.polarity == "bright")
        found, coefficients = np.zeros(logits.shape[1:], bool), network.coefficients(self._weights)
        for mark in candidates(image, logits[0], allowed):
            likely = coefficients @ mark.features + LONE * is_lone_speck(mark) > RANGE * (1 - 2 * self.sensitivity)
            if likely and mark.width * scale <= self.size + 1 and not is_outline(mark, image):
                found[mark.box] |= mark.with_halo()
        return found

    @property
    def _weights(self) -> bytes | None:
        return None


@dataclass(frozen=True, kw_only=True)
class WithWeights(VisibleDust):
    """It carries the user's model itself, so workers need not see the file, and a changed file is another task."""

    weights: bytes = field(repr=False)

    @property
    def _weights(self) -> bytes:
        return self.weights
