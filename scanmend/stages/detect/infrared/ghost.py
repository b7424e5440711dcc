"""The picture's faint ghost in the infrared, fitted by a regression on the visible channels."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats
from scanmend.stages.detect.detector import Tile, UselessInfrared
from scanmend.stages.numerics.filters import blur

OPAQUE = 1.2  # a ground this dense is the mount, not film
STRONGEST = 0.25  # the contrast of a ghost that can be taken out, over that of the picture
CELL = 6
PICTURE_SHOWS = "the picture itself shows in the infrared, as with silver black-and-white film and Kodachrome"


def density(tile: Tile, clear: float) -> Floats:
    """−log(infrared / clear). A small density is the share of the light that is lost."""
    assert tile.infrared is not None
    return np.asarray(-np.log(np.maximum(tile.infrared / np.float32(clear), np.float32(0.01))))


def features(image: Floats) -> Floats:
    """Values and their logarithms, which between them fit linear, gamma-encoded and inverted scans."""
    return np.concatenate([image, np.log(np.maximum(image, 0) + np.float32(0.03))], axis=2)


def fit_ghost(samples: Sequence[Tile], clear: float) -> tuple[float, ...]:
    """A coefficient for each of the features.

    The fit is to steps between nearby places, in which uneven lighting has little part. Medians keep dust out of it.
    """
    steps = []
    mount = []
    for sample in samples:
        planes = np.dstack([density(sample, clear), features(sample.image)])
        cells = ndimage.median_filter(blur(planes, 1.5)[::CELL, ::CELL], (5, 5, 1))
        for first, second in ((cells[3:], cells[:-3]), (cells[:, 3:], cells[:, :-3])):
            steps.append((first - second).reshape(-1, cells.shape[2]))
            mount.append(np.maximum(first[..., 0], second[..., 0]).ravel() > OPAQUE)
    every = np.concatenate(steps).astype(np.float64)
    on_mount = np.concatenate(mount)
    infrared = every[~on_mount, 0]
    visible = every[~on_mount, 1:]
    count = visible.shape[1]
    if len(infrared) < 10 * count:
        if len(every) >= 10 * count:
            raise UselessInfrared(PICTURE_SHOWS)
        return (0.0,) * int(count)
    levels = visible[:, : count // 2].mean(axis=1)
    logarithms = visible[:, count // 2 :].mean(axis=1)
    if _follows(infrared, -logarithms) or _follows(infrared, levels):  # in a positive, or in an inverted negative
        raise UselessInfrared(PICTURE_SHOWS)
    faint = (
        abs(infrared) < STRONGEST * abs(visible[:, count // 2 :]).max(axis=1) + 0.02
    )  # the others are dust or mottle
    infrared = infrared[faint]
    visible = visible[faint]
    ghost = np.zeros(count)
    weights = np.ones(len(infrared))
    for _ in range(6 if len(infrared) >= 10 * count else 0):  # reweighted, towards the least absolute error
        gram = (visible.T * weights) @ visible / weights.sum() + 2e-5 * np.eye(count)
        ghost = np.linalg.solve(gram, (visible.T * weights) @ infrared / weights.sum())
        weights = 1 / np.maximum(abs(infrared - visible @ ghost), 0.01)
    return tuple(map(float, ghost))


def _follows(infrared: Floats, picture: Floats) -> bool:
    """Whether the infrared steps with most of the picture's clear steps, and too far for a ghost."""
    clear = abs(picture) > 0.05
    return bool(clear.mean() > 0.03 and np.mean(infrared[clear] / picture[clear] > STRONGEST) > 0.65)
