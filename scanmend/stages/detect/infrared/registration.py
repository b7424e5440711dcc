"""Lining up the infrared with the picture. A scanner's second pass may be shifted, or a little stretched."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from scanmend.arrays import Floats
from scanmend.stages.detect.detector import Tile
from scanmend.stages.numerics.filters import blur, dilate

FARTHEST, NEAR = 32, 12  # pixels by which the passes may differ, and often do
Offset = tuple[tuple[float, ...], ...]  # (y, x) of a speck in the infrared less that in the picture, per (1, y, x)
NO_OFFSET: Offset = ((0, 0), (0, 0), (0, 0))


def fit_offset(samples: Sequence[Tile]) -> Offset:
    """From the cross-correlation of the two passes' fine detail. It is none where that has no clear peak."""
    surfaces = [_correlation(sample) for sample in samples]
    centres = [(1, *np.add(sample.origin, np.divide(sample.visible.shape, 2))) for sample in samples]
    pairs = [(centre, peak) for centre, peak in zip(centres, map(_peak, surfaces), strict=True) if peak is not None]
    if len(pairs) >= 4:
        places, peaks = (np.array(column, float) for column in zip(*pairs, strict=True))
        middle = np.append(0, places[:, 1:].mean(axis=0))
        plane = np.linalg.lstsq(places - middle, peaks, rcond=None)[0]
        plane[0] -= middle @ plane
        if np.ptp(peaks, axis=0).max() > 2 and np.abs(places @ plane - peaks).max() < 2:
            return tuple(map(tuple, plane.tolist()))
    peak = _peak(np.sum(surfaces, axis=0))
    # Any two lone marks can be laid over each other, so a far shift needs more than one.
    if peak is None or (max(map(abs, peak)) > NEAR and sum(_matches(sample, peak) for sample in samples) < 3):
        return NO_OFFSET
    return peak, (0, 0), (0, 0)


def registered(tile: Tile, offset: Offset) -> Tile:
    if offset == NO_OFFSET:
        return tile
    plane = np.array(offset, float)
    shift = np.clip(np.array([1, *tile.origin]) @ plane, -2 * FARTHEST, 2 * FARTHEST)
    matrix = np.eye(2) + plane[1:].T
    return tile._replace(infrared=ndimage.affine_transform(tile.infrared, matrix, shift, order=1, mode="nearest"))


def _correlation(sample: Tile) -> Floats:
    """For each shift up to FARTHEST either way."""
    assert sample.infrared is not None
    shape = [fft.next_fast_len(side + 2 * FARTHEST, real=True) for side in sample.visible.shape]
    picture, infrared = (fft.rfft2(_detail(plane), shape) for plane in (sample.image.mean(axis=2), sample.infrared))
    product = infrared * picture.conj()
    # Half whitened, so that specks give a sharp peak, and long edges no ridge.
    surface = fft.irfft2(product / np.sqrt(np.abs(product) + 1e-20), shape)
    return blur(np.roll(surface, FARTHEST, (0, 1))[: 2 * FARTHEST + 1, : 2 * FARTHEST + 1], 1)


def _matches(sample: Tile, shift: tuple[float, float]) -> int:
    """The number of marks that both passes show, once the infrared is moved back by `shift`."""
    assert sample.infrared is not None
    infrared = ndimage.shift(_detail(sample.infrared), np.negative(shift), order=0)
    return int(ndimage.label(dilate((infrared > 3) & (_detail(sample.image.mean(axis=2)) > 2), 4, 4))[1])


def _detail(plane: Floats) -> Floats:
    """Unsigned, since dust is bright in an inverted negative and dark in its infrared."""
    detail = np.abs(blur(plane, 1) - blur(plane, 3))
    return np.asarray((detail - detail.mean()) / (detail.std() + 1e-9))


def _peak(surface: Floats) -> tuple[float, float] | None:
    y, x = np.unravel_index(surface.argmax(), surface.shape)
    others = surface.copy()
    middle = np.median(surface)
    others[max(y - 6, 0) : y + 7, max(x - 6, 0) : x + 7] = middle
    clear = surface[y, x] - middle > 1.6 * (others.max() - middle)
    return (float(y - FARTHEST), float(x - FARTHEST)) if clear else None
