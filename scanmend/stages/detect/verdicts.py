"""Judging the proposed marks: a regression on their features, and two rules for what it gets wrong."""

import math

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.detect.candidates import PEAK, WIDE, Candidates

LONE = 2.5  # log-odds that a lone speck on a plain ground gains
MARGIN = 10  # pixels around a line in which its ground is seen


def log_odds(marks: Candidates, coefficients: Floats) -> Floats:
    """That each mark is damage."""
    scores = marks.features @ coefficients + LONE * _is_lone_speck(marks)
    return np.where(marks.feature("peak logit") > PEAK, scores, -np.inf)


def _is_lone_speck(marks: Candidates) -> Flags:
    """Whether it is compact, and many times as strong as anything near it. The regression is too wary of those."""
    strong = marks.feature("strength") - marks.feature("clutter") > math.log(4)
    return np.asarray(strong & (np.exp(marks.feature("area")) < 1.5 * marks.widths**2))


def without_outlines(marks: Candidates, chosen: Flags, grey: Floats) -> Flags:
    """Leave out dark lines between two different grounds, as an artist draws them. A crack has one on both sides."""
    lines = (
        chosen & (marks.widths <= WIDE) & (marks.feature("area") >= math.log(100)) & (marks.feature("contrast") <= 0)
    )
    kept, boxes = chosen.copy(), ndimage.find_objects(marks.labels) if lines.any() else []
    for number in np.flatnonzero(lines):
        box = tuple(slice(max(side.start - MARGIN, 0), side.stop + MARGIN) for side in boxes[number])
        kept[number] = not _is_outline(marks.labels[box] == number + 1, grey[box])
    return kept


def _is_outline(own: Flags, grey: Floats) -> bool:
    known = (~ndimage.binary_dilation(own, iterations=2)).astype(np.float32)
    ground = ndimage.gaussian_filter(grey * known, 2) / (ndimage.gaussian_filter(known, 2) + 1e-6)
    steps = ndimage.morphological_gradient(ground, 5)
    beside = ndimage.binary_dilation(own, iterations=9) & ~ndimage.binary_dilation(own, iterations=5)
    return bool(beside.any() and np.median(steps[own]) > 0.02 + 2.5 * np.median(steps[beside]))
