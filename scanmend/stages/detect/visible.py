"""Dust, hairs, scratches, cracks and flakes in the picture alone."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.dilation import grown
from scanmend.errors import InputError
from scanmend.stages.detect import network
from scanmend.stages.detect.detector import Detector, Tile
from scanmend.stages.stage import choice, whole

# Log-odds at the default sensitivity, chosen with `python -m training.validate`.
SEED, EXTENT = 2.5, -0.5  # that a mark needs somewhere, and down to which it is then followed
REACH = 48  # pixels for which it is followed
WIDEST = 40  # pixels of damage that the network knows well
NEIGHBOURS = np.ones((3, 3), bool)


@dataclass(frozen=True, kw_only=True)
class VisibleDust(Detector):
    """Find dust, hairs, scratches, cracks and flakes in the picture alone, with a trained network.

    A small U-Net [1]_ gives each pixel the probability that it is damage. A mark needs a high probability somewhere,
    and extends from there as far as a lower one holds (hysteresis). It is then widened to take in its halo.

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

    def fitted(self, samples: Sequence[Tile]) -> Detector:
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
        return self.mask(self._logits(image), scale) & tile.visible

    def mask(self, logits: Floats, scale: int = 1) -> Flags:
        """From the network's output."""
        (damage, bright), ease = logits, 2 * self.sensitivity - 1
        likely = damage > EXTENT - 1.5 * ease
        if self.polarity != "both":
            likely &= (bright > 0) == (self.polarity == "bright")
        seeds, found = likely & (damage > SEED - 3.5 * ease), np.zeros(likely.shape, bool)
        if not seeds.any():
            return found
        labels, _ = ndimage.label(likely, NEIGHBOURS)
        boxes = ndimage.find_objects(labels)
        for number in np.unique(labels[seeds]):
            box = tuple(slice(max(side.start - 3, 0), side.stop + 3) for side in boxes[number - 1])
            own = labels[box] == number
            mark = ndimage.binary_dilation(own & seeds[box], NEIGHBOURS, REACH, own)
            if (width := _width(mark)) * scale <= self.size + 1:
                found[box] |= grown(mark, 2) if width > 8 else ndimage.binary_dilation(mark)
        return found

    def _logits(self, image: Floats) -> Floats:
        return network.logits(image)


@dataclass(frozen=True, kw_only=True)
class WithWeights(VisibleDust):
    """It carries the user's model itself, so workers need not see the file, and a changed file is another task."""

    weights: bytes = field(repr=False)

    def _logits(self, image: Floats) -> Floats:
        return network.logits(image, self.weights)


def _width(mark: Flags) -> float:
    """From its area and its outline: the diameter of a disc, and about twice the width of a line."""
    outline = sum(np.count_nonzero(np.diff(mark, axis=axis, prepend=False, append=False)) for axis in (0, 1))
    return 16 / math.pi * np.count_nonzero(mark) / outline
