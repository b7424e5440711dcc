"""The marks that the network proposes, and the features by which each is then judged as a whole."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.dilation import grown

PEAK = 1  # the logit that a mark must reach somewhere; it extends as far as the logits are above 0
NEAR = 48  # pixels within which other damage counts as evidence
FEATURES = (
    "constant",
    "mean logit",
    "peak logit",
    "peak nearby",
    "logit around",
    "area",
    "width",
    "texture",
    "clutter",
    "contrast",
    "strength",
)


class Candidate(NamedTuple):
    box: tuple[slice, ...]
    own: Flags  # within the box
    width: float  # from its area and outline: the diameter of a disc, and about twice the width of a line
    features: tuple[float, ...]

    def with_halo(self) -> Flags:
        return grown(self.own, 2) if self.width > 12 else np.asarray(ndimage.binary_dilation(self.own))


def is_lone_speck(mark: Candidate) -> bool:
    """Whether it is compact, and many times as strong as anything near it. The regression is too wary of those."""
    strength, clutter = (mark.features[FEATURES.index(name)] for name in ("strength", "clutter"))
    return bool(strength - clutter > math.log(4) and mark.own.sum() < 1.5 * mark.width**2)


def is_outline(mark: Candidate, image: Floats) -> bool:
    """Whether it is a dark line between two different grounds, as an artist draws it. A crack has one on both sides."""
    if mark.width > 12 or mark.own.sum() < 100 or mark.features[FEATURES.index("contrast")] > 0:
        return False
    covered = ndimage.binary_dilation(mark.own, iterations=2)
    known = (~covered).astype(np.float32)
    ground = ndimage.gaussian_filter(image[mark.box].mean(axis=2) * known, 2) / (
        ndimage.gaussian_filter(known, 2) + 1e-6
    )
    steps = ndimage.morphological_gradient(ground, 5)
    beside = ndimage.binary_dilation(covered, iterations=7) & ~ndimage.binary_dilation(covered, iterations=3)
    return bool(beside.any() and np.median(steps[mark.own]) > 0.02 + 2.5 * np.median(steps[beside]))


def candidates(image: Floats, logits: Floats, allowed: Flags | None = None) -> Iterator[Candidate]:
    """The connected components of the likely pixels, among those that are `allowed`."""
    likely = logits > 0 if allowed is None else (logits > 0) & allowed
    if not (seeds := likely & (logits > PEAK)).any():
        return
    labels, _ = ndimage.label(likely, np.ones((3, 3)))
    boxes = ndimage.find_objects(labels)
    for number in np.unique(labels[seeds]):
        box, near = (_widened(boxes[number - 1], margin) for margin in (10, NEAR))
        own, level = labels[box] == number, image[box].mean(axis=2)
        ring = ndimage.binary_dilation(own, iterations=3) & ~ndimage.binary_dilation(own)
        ring = ring if ring.any() else own
        area, outline = int(own.sum()), sum(np.diff(own, axis=a, prepend=False, append=False).sum() for a in (0, 1))
        ground, contrast = image[near].mean(axis=2), level[own].mean() - level[ring].mean()
        detail = abs(ground - ndimage.uniform_filter(ground, 5))[~ndimage.maximum_filter(likely[near], 9)]
        texture, clutter = (detail.mean(), np.quantile(detail, 0.995)) if detail.size else (0.1, 0.3)
        features = (
            1,
            logits[box][own].mean(),
            logits[box][own].max(),
            logits[near].max(),
            logits[box][ring].mean(),
            math.log(area),
            math.log(area / outline),
            math.log(0.003 + texture),
            math.log(0.01 + clutter),
            contrast,
            math.log(0.02 + abs(contrast)),
        )
        yield Candidate(box, own, 16 / math.pi * area / outline, tuple(map(float, features)))


def _widened(box: tuple[slice, ...], margin: int) -> tuple[slice, ...]:
    return tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
