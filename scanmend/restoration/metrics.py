"""This module measures how close a result is to a known truth."""

from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import compute
from scipy import ndimage

from scanmend.arrays import Pixels

RADIUS = 5


class Scores(NamedTuple):
    psnr: float
    damage_psnr: float
    ssim: float


def scores_of(result: da.Array, truth: da.Array, mask: da.Array, white: float) -> Scores:
    (whole, damage), similarity = compute(squared_errors(result, truth, mask), ssim(result, truth, white))
    return Scores(psnr(whole, white), psnr(damage, white), similarity)


def squared_errors(result: da.Array, truth: da.Array, mask: da.Array) -> tuple[da.Array, da.Array]:
    """Return the mean squared error over the whole image, and over the damage."""
    squares = ((result.astype(np.float64) - truth) ** 2).mean(axis=2)
    return squares.mean(), (squares * (mask != 0)).sum() / da.maximum((mask != 0).sum(), 1)


def psnr(squared_error: float, white: float) -> float:
    return float(10 * np.log10(white**2 / squared_error)) if squared_error else np.inf


def ssim(result: da.Array, truth: da.Array, white: float) -> da.Array:
    """Return the mean structural similarity (Wang et al., 2004), with a Gaussian window of σ = 1.5."""
    depth = (*(min(RADIUS, size) for size in result.shape[:2]), 0)
    similarity = da.map_overlap(
        _similarity, result, truth, depth=depth, boundary="none", meta=np.empty((0, 0, 0)), white=white
    )
    mean: da.Array = similarity.mean()
    return mean


def _similarity(result: Pixels, truth: Pixels, white: float) -> Pixels:
    a, b = result / np.float64(white), truth / np.float64(white)
    ma, mb, aa, bb, ab = (
        ndimage.gaussian_filter(v, 1.5, radius=RADIUS, axes=(0, 1)) for v in (a, b, a * a, b * b, a * b)
    )
    light = (2 * ma * mb + 0.01**2) / (ma**2 + mb**2 + 0.01**2)
    return np.asarray(light * (2 * (ab - ma * mb) + 0.03**2) / (aa - ma**2 + bb - mb**2 + 0.03**2))
