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
from scanmend.stages.detect.candidates import Prevalence, candidates, prevalence
from scanmend.stages.detect.detector import Detector, Tile
from scanmend.stages.detect.verdicts import log_odds, without_outlines
from scanmend.stages.parameters import choice, whole

WIDEST = 40  # pixels of damage that the network knows well
SAMPLES, SAMPLE_SIDE = 9, 320  # the squares in which a scan's amount of damage is measured
RANGE = 4  # log-odds by which the highest and the lowest sensitivity move the threshold


@dataclass(frozen=True, kw_only=True)
class VisibleDust(Detector):
    """Find dust, hairs, scratches, cracks and flakes in the picture alone, with a trained network.

    A U-Net [1]_ gives each pixel the probability that it is damage. Each connected component of likely pixels
    is then judged as a whole, by a logistic regression on its probabilities, its shape, its surroundings and the
    amount of certain damage in the scan. Those that pass are widened to take in their halo.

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
        weights = None if self.model is None else network.read_model(self.model)
        spread = np.linspace(0, len(samples) - 1, min(len(samples), SAMPLES)).round().astype(int)
        images = (_filled_in(samples[number]) for number in spread if samples[number].visible.any())
        damage = prevalence([network.logits(_middle(image), weights) for image in images])
        return Fitted(
            sensitivity=self.sensitivity, size=self.size, polarity=self.polarity, weights=weights, damage=damage
        )

    def find(self, tile: Tile, scale: int = 1) -> Flags:
        return self.fitted([tile]).find(tile, scale)


@dataclass(frozen=True, kw_only=True)
class Fitted(VisibleDust):
    """It carries a user's model itself, so workers need not see the file, and a changed file is another task."""

    weights: bytes | None = field(repr=False)
    damage: Prevalence

    def find(self, tile: Tile, scale: int = 1) -> Flags:
        if not tile.visible.any():
            return tile.visible
        image = _filled_in(tile)
        return self.mask(image, network.logits(image, self.weights), scale) & tile.visible

    def mask(self, image: Floats, logits: Floats, scale: int = 1) -> Flags:
        """From the network's output."""
        allowed = None if self.polarity == "both" else (logits[1] > 0) == (self.polarity == "bright")
        marks = candidates(grey := grey_of(image), logits, self.damage, allowed)
        likely = log_odds(marks, network.coefficients(self.weights)) > RANGE * (1 - 2 * self.sensitivity)
        chosen = without_outlines(marks, likely & (marks.widths * scale <= self.size + 1), grey)
        return marks.with_halos(chosen.astype(np.int32)) > 0


def grey_of(image: Floats) -> Floats:
    return np.asarray(sum(np.moveaxis(image, 2, 0)) / np.float32(image.shape[2]), np.float32)


def _filled_in(tile: Tile) -> Floats:
    """Whatever a transparent pixel holds must not look like a speck or an edge."""
    if tile.visible.all():
        return tile.image
    nearest = ndimage.distance_transform_edt(~tile.visible, return_distances=False, return_indices=True)
    return np.asarray(tile.image[tuple(nearest)])


def _middle(image: Floats) -> Floats:
    top, left = (max(side - SAMPLE_SIDE, 0) // 2 for side in image.shape[:2])
    return image[top : top + SAMPLE_SIDE, left : left + SAMPLE_SIDE]
