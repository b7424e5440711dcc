"""Dust, hairs, scratches, cracks and flakes in the picture alone."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats
from scanmend.errors import InputError, warn
from scanmend.rect import Rect
from scanmend.stages.detect import download, large_model, overview, small_network
from scanmend.stages.detect.detector import Detector, ParallelMap, Tile, logistic
from scanmend.stages.detect.marks import NEVER, caution_for, plainness, wider_than, with_halo, with_hysteresis
from scanmend.stages.detect.outlines import outlines
from scanmend.stages.detect.overview import Overview
from scanmend.stages.detect.scratches import straight_scratches
from scanmend.stages.detect.views import View
from scanmend.stages.parameters import choice, whole

WIDEST = 40  # pixels of damage that the small network knows well
THRESHOLD = 3.5  # for the small network's log-odds
ON_PLAIN_GROUND = 2.0  # by which the threshold is lower where a fill can do little harm
PLAIN_CAUTION = 0.45  # the share of its caution that it keeps on a plain ground, when it works alone
SAMPLES = 9  # in which the small network, when it works alone, measures how damaged a scan is
ALLOWANCE = 2.0  # by which the rest of a mark may fall short of the threshold
DISTRUST = 2.0  # log-odds by which the small network overstates the damage in a sound picture
WITHOUT_ENCODER = (
    "damage is sought without the large model, so most cracks and flakes and much dust will be missed, and "
    "lamps, wires or patterns may be marked; `scanmend fetch` gets its encoder"
)


@dataclass(frozen=True, kw_only=True)
class VisibleDust(Detector):
    """Find dust, hairs, scratches, cracks and flakes in the picture alone, with two trained models.

    A large model, on the frozen encoder of DINOv2 [1]_, looks at the whole scan reduced. It finds cracks, creases and
    flakes, and knows what must stay. A small U-Net [2]_ then finds dust at full resolution, and heeds that knowledge.
    Together they give each pixel one probability. The encoder is downloaded at first use. Without it, the small
    network works alone, and there is a warning.

    Parameters
    ----------
    sensitivity : float
        From 0 to 1. A higher value lowers the threshold, so it finds more damage, and marks more that is not damage.
    size : int, optional
        The width of the widest mark, in pixels. Wider damage is left alone. By default that is an eighth of the scan's
        side, and a wider loss gets a warning that says where it is.
    polarity : {"both", "bright", "dark"}
        Whether to mark damage that is brighter than the picture, darker, or either.
    model : str or path, optional
        An ONNX file of your own weights for the small network, as ``python -m training`` writes it.

    References
    ----------
    .. [1] M. Oquab et al., "DINOv2: learning robust visual features without supervision", arXiv:2304.07193, 2023.
    .. [2] O. Ronneberger, P. Fischer and T. Brox, "U-Net: convolutional networks for biomedical image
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

    size: int | None = whole(None, 1, 100_000)
    polarity: str = choice("both", "bright", "dark")
    model: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.model, str | os.PathLike | None):
            raise InputError(f"VisibleDust: model must be the path of an ONNX file, not {self.model!r}")

    @property
    def context(self) -> int:
        return small_network.CONTEXT

    def fitted(self, samples: Sequence[Tile]) -> "FittedVisibleDust":
        weights = None if self.model is None else small_network.read_model(self.model)
        large = _has_encoder()
        return FittedVisibleDust(
            sensitivity=self.sensitivity,
            size=self.size,
            polarity=self.polarity,
            weights=weights,
            large=large,
            caution=0 if large else _caution_alone(samples, weights),
        )

    def probability(self, tile: Tile) -> Floats:
        return np.asarray(logistic(self.log_odds(tile)))

    def log_odds(self, tile: Tile) -> Floats:
        return self.fitted([tile]).log_odds(tile)


@dataclass(frozen=True, kw_only=True)
class FittedVisibleDust(VisibleDust):
    """It carries a user's model itself, so workers need not see the file, and a changed file is another task."""

    weights: bytes | None = field(repr=False)
    large: bool  # whether the large model runs
    caution: float  # log-odds more that the small network needs on a busy ground; the large model has its own
    overview: Overview | None = field(default=None, repr=False)

    @property
    def context(self) -> int:
        """Without the large model, all that the small network knows of the surroundings comes from the tile."""
        return small_network.CONTEXT * (1 if self.large else 2)

    def reduction(self, shape: tuple[int, ...]) -> int | None:
        """Without the large model, the small one looks at a reduced scan too, if it is asked to find wide specks."""
        if self.large:
            return overview.middle_factor(shape)
        if self.size is None or self.size <= WIDEST:
            return None
        return max(math.ceil(min(self.size, 1000) / WIDEST), overview.middle_factor(shape))

    def informed(self, reduced: Tile, shape: tuple[int, ...], parallel: ParallelMap) -> "FittedVisibleDust":
        factor = self.reduction(shape) or 1
        image = _filled_in(reduced)
        if self.large:
            logits, bright, prior = overview.look(image, factor, large_model.examine, parallel)
        else:
            view = View.of(image, 1)
            examine = functools.partial(small_network.logits, model=self.weights)
            logits, bright = view.joined(parallel(examine, view.tiles()), image.shape)
            logits = logits - np.float32(THRESHOLD)
            prior = np.zeros_like(logits)
        logits = np.where(reduced.visible, self._of_polarity(logits, bright), np.float32(NEVER))
        return dataclasses.replace(
            self, overview=overview.summarize(logits, prior, _grey(image), shape, factor, self.size)
        )

    def log_odds(self, tile: Tile) -> Floats:
        image = _filled_in(tile)
        grey = _grey(image)
        rect = Rect.of(image.shape).moved(*tile.origin)
        dust = self._of_polarity(*small_network.logits(image, self.weights)) - np.float32(THRESHOLD)
        if self.overview:
            dust += self.overview.prior.over(rect)
        cracks = self.overview.logits_in(rect, grey) if self.overview else np.full_like(dust, NEVER)
        plain = plainness(grey, np.maximum(dust, cracks) > -THRESHOLD)
        dust += np.float32(ON_PLAIN_GROUND) * plain - np.float32(self.caution) * (1 - (1 - PLAIN_CAUTION) * plain**2)
        dust = with_hysteresis(dust, ALLOWANCE)
        if not self.large:
            dust[outlines(dust > -1, grey)] = NEVER
        np.maximum(dust, straight_scratches(np.maximum(dust, cracks), grey), out=dust)
        floor = min(self.threshold, -1.0)  # no fainter mark is ever drawn, or measured for its width
        logits = with_halo(dust, grey, plain, 1, floor)
        if self.overview:
            np.maximum(
                logits, with_halo(cracks, grey, plain, min(self.overview.logits.factor // 2, 16), floor), out=logits
            )
        if self.overview and self.overview.barred:
            logits[self.overview.barred.over(rect) > 0.5] = NEVER
        if (size := self.size or (None if self.overview else WIDEST)) and size <= 2 * self.context:
            logits[wider_than(logits > -1, size + 2)] = NEVER
        return logits

    @property
    def losses(self) -> list[Rect]:
        return self.overview.losses if self.overview else []

    @property
    def models(self) -> dict[str, str]:
        small = {"small network": hashlib.sha256(self.weights or small_network.shipped()).hexdigest()}
        return small | (large_model.digests() if self.large else {})

    def _of_polarity(self, logits: Floats, bright: Floats) -> Floats:
        if self.polarity == "both":
            return logits
        return np.where((bright > 0) == (self.polarity == "bright"), logits, np.float32(NEVER))


def _has_encoder() -> bool:
    try:
        download.weights_file()
    except download.NoEncoder as error:
        warn(f"{WITHOUT_ENCODER} ({error})")
        return False
    return True


def _caution_alone(samples: Sequence[Tile], weights: bytes | None) -> float:
    """Measure in some samples how damaged the scan is, since there is no look at all of it."""
    spread = np.linspace(0, len(samples) - 1, min(len(samples), SAMPLES)).round().astype(int)
    return caution_for([small_network.logits(_filled_in(samples[number]), weights)[0] - DISTRUST for number in spread])


def _grey(image: Floats) -> Floats:
    return np.ascontiguousarray(sum(np.moveaxis(image, 2, 0)) / np.float32(image.shape[2]), np.float32)


def _filled_in(tile: Tile) -> Floats:
    """Whatever a transparent pixel holds must not look like a speck or an edge."""
    if tile.visible.all() or not tile.visible.any():
        return tile.image
    nearest = ndimage.distance_transform_edt(~tile.visible, return_distances=False, return_indices=True)
    return np.asarray(tile.image[tuple(nearest)])
