"""This module lines up two pictures that nearly coincide, by the normalised cross-correlation of blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.diffusion import harmonic
from scanmend.stages.numerics.filters import masked_blur
from scanmend.stages.reference.crop import Crop, mapped

BLOCK = 24  # the side of the squares that are matched
SEARCH = 12  # the largest shift that is tried
LEAST_CORRELATION = 0.6


class BlockMatches(NamedTuple):
    """These are the blocks of the scan that were found in the other picture, and how far they had moved."""

    places: Floats  # (block, 2): their centres, in the scan at full size
    shifts: Floats  # (block, 2): how far from there
    tried: int  # the number of blocks that both pictures show

    @classmethod
    def joined(cls, parts: Sequence["BlockMatches"]) -> "BlockMatches":
        places, shifts, tried = zip(*parts, strict=True)
        return cls(np.concatenate(places), np.concatenate(shifts), sum(tried))


def match_blocks(scan: Crop, other: Crop, wanted: Flags | None = None, most: int = 400) -> BlockMatches:
    """Match blocks between two grey crops on one grid. Only blocks whose centre is `wanted` are tried."""
    span = BLOCK + 2 * SEARCH
    corners = np.mgrid[: scan.rect.shape[0] : BLOCK, : scan.rect.shape[1] : BLOCK]
    ours, theirs = (
        sliding_window_view(np.pad(_detail(crop), [(0, 0), *[(margin, margin + BLOCK)] * 2]), (side, side), (1, 2))
        for crop, margin, side in ((scan, 0, BLOCK), (other, SEARCH, span))
    )
    ys, xs = corners.reshape(2, -1)
    both = ours[1, ys, xs] * theirs[1, ys, xs, SEARCH:-SEARCH, SEARCH:-SEARCH]
    usable = both.mean(axis=(1, 2)) > 0.5
    if wanted is not None:
        usable &= np.pad(wanted, (0, BLOCK))[ys + BLOCK // 2, xs + BLOCK // 2]
    chosen = np.flatnonzero(usable)
    chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), most)).astype(int)]
    ys, xs = ys[chosen], xs[chosen]
    shifts, clear = _peaks(_correlations(ours[:, ys, xs], theirs[:, ys, xs]))
    places = np.stack([ys, xs], axis=1) + BLOCK / 2 + scan.rect[:2]
    return BlockMatches(places[clear] * scan.scale, shifts[clear] * scan.scale, len(chosen))


def fit_correction(matches: BlockMatches, pixel: float) -> tuple[Floats, int]:
    """Return the affine transform that most matches agree on to about a `pixel`, and how many do."""
    places, shifts, _ = matches
    correction = np.eye(3)
    if not len(places):
        return correction, 0
    correction[:2, 2] = np.median(shifts, axis=0)
    for tolerance in (8, 4, 2, 1, 0.7):
        errors = np.hypot(*(mapped(correction, places) - places - shifts).T)
        weights = np.clip(1 - (errors / (tolerance * 1.5 * pixel)) ** 2, 0, 1)[:, None] ** 2
        if not weights.any():
            return np.eye(3), 0
        centre, mean = ((weights * each).sum(axis=0) / weights.sum() for each in (places, shifts))
        around = places - centre
        # The ridge keeps blocks that lie in one row from deciding anything across it.
        spread = np.einsum("pi,pj->ij", weights * around, around) + np.eye(2) * (BLOCK * pixel / 2) ** 2
        slope = np.linalg.solve(spread, np.einsum("pi,pj->ij", weights * around, shifts - mean)).T
        correction[:2, :2] = np.eye(2) + slope
        correction[:2, 2] = mean - slope @ centre
    return correction, int((weights > 0).sum())


def local_shifts(scan: Crop, other: Crop, wanted: Flags) -> Floats | float:
    """Return a smooth (y, x, 2) field that follows parallax or a warped print, or 0 if the crops coincide."""
    places, shifts, _ = match_blocks(scan, other, wanted)
    cells = ((places / scan.scale - scan.rect[:2]) // BLOCK).astype(int)
    shifts = shifts / scan.scale
    near = abs(cells[:, None] - cells).max(axis=2, initial=0) <= 2
    alike = abs(shifts[:, None] - shifts).max(axis=2, initial=0) < 1
    trusted = (near & alike).sum(axis=1) >= np.maximum(near.sum(axis=1) / 4, 3)
    if (np.hypot(*shifts[trusted].T) > 0.4).sum() < max(3, trusted.sum() / 8):
        return 0
    grid = np.zeros((*(-(-side // BLOCK) for side in scan.rect.shape), 2), np.float32)
    found = np.zeros(grid.shape[:2], bool)
    grid[tuple(cells[trusted].T)] = shifts[trusted]
    found[tuple(cells[trusted].T)] = True
    grid = harmonic(masked_blur(grid, found, 0.6), ~found)
    at = (np.indices(scan.rect.shape) + 0.5) / BLOCK - 0.5
    return np.stack([ndimage.map_coordinates(grid[..., axis], at, order=1, mode="nearest") for axis in (0, 1)], axis=2)


def _detail(crop: Crop) -> Floats:
    """Return two planes: a band of frequencies that exposure and grain leave alone, and where it is valid."""
    fine, coarse = (masked_blur(crop.values, crop.valid, sigma)[..., 0].astype(float) for sigma in (0.8, 4))
    band = (fine - coarse) * crop.valid
    floor = 1e-4 * abs(coarse).max()  # so that rounding errors in a flat picture are not taken for detail
    return np.stack([band / (max(band.std(), floor) or 1), crop.valid]).astype(np.float32)


def _correlations(ours: Floats, theirs: Floats) -> Floats:
    """Correlate each block at each shift, over the pixels that are valid in both pictures."""
    shape = theirs.shape[2:]
    first, second = (fft.rfft2(np.stack([band, band**2, valid]), shape) for band, valid in (ours, theirs))
    sums = fft.irfft2(first.conj() * second[[0, 2, 1]], shape)[..., : 2 * SEARCH + 1, : 2 * SEARCH + 1]
    floor = 0.2 * ours[0].var(axis=(1, 2), keepdims=True) * BLOCK**2 + 0.1
    return np.asarray(sums[0] / np.sqrt(np.maximum(sums[1], floor) * np.maximum(sums[2], 0.1)))


def _peaks(surfaces: Floats) -> tuple[Floats, Flags]:
    """Find each surface's peak to a fraction of a pixel, and tell whether it is high and no mere ridge."""
    away = np.hypot(*np.mgrid[-SEARCH : SEARCH + 1, -SEARCH : SEARCH + 1])
    # Of the equal peaks of a regular pattern, the nearest wins.
    best = (surfaces - 0.002 * away).reshape(len(surfaces), away.size).argmax(axis=1)
    peaks = np.stack(np.unravel_index(best, away.shape), axis=1)
    ys, xs = (peaks.clip(1, 2 * SEARCH - 1) - 1).T
    near = sliding_window_view(surfaces, (3, 3), (1, 2))[np.arange(len(surfaces)), ys, xs].astype(float)
    top = near[:, 1, 1]
    dy, dx = (near[:, 2, 1] - near[:, 0, 1]) / 2, (near[:, 1, 2] - near[:, 1, 0]) / 2
    yy, xx = 2 * top - near[:, 2, 1] - near[:, 0, 1], 2 * top - near[:, 1, 2] - near[:, 1, 0]
    xy = (near[:, 0, 2] + near[:, 2, 0] - near[:, 0, 0] - near[:, 2, 2]) / 4
    determinant = yy * xx - xy**2
    clear = (top > LEAST_CORRELATION) & (yy > 0) & (determinant > 0.01 * (yy + xx) ** 2)
    steps = np.stack([xx * dy - xy * dx, yy * dx - xy * dy], axis=1) / np.where(clear, determinant, 1)[:, None]
    return peaks - SEARCH + steps, clear & (abs(peaks - SEARCH) < SEARCH).all(axis=1) & (abs(steps) < 1).all(axis=1)
