"""The faint, straight scratches that a camera or a projector leaves along a film."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats

SIDE = 2  # pixels from a scratch's middle to its sides
RUN = 49  # pixels along it over which grain is averaged out
SHORTEST = 120


def straight_scratches(level: Floats, strictness: float) -> Flags:
    """Bright ones, within about two degrees of either axis."""
    return _upright(level, strictness) | _upright(np.ascontiguousarray(level.T), strictness).T


def _upright(level: Floats, strictness: float) -> Flags:
    padded = np.pad(level, [(0, 0), (2 * SIDE, 2 * SIDE)], mode="edge")
    across = [padded[:, step * SIDE :][:, : level.shape[1]] for step in range(5)]
    ridge, bend = level - np.maximum(across[1], across[3]), abs(level - (across[1] + across[3]) / 2)
    steady = ndimage.uniform_filter1d((ridge > 0.015).astype(np.float32), RUN, axis=0) > 0.7
    labels, _ = ndimage.label(ndimage.maximum_filter1d(steady, RUN, axis=0), np.ones((3, 3)))
    found = np.zeros(level.shape, bool)
    for number, (ys, xs) in enumerate(ndimage.find_objects(labels), start=1):
        if ys.stop - ys.start < SHORTEST * strictness:
            continue
        own = labels[ys, xs] == number
        # The ends are left out: there a line of the picture has already met whatever it ends at.
        rows = np.arange(RUN // 4, len(own) - RUN // 4)
        path = ys.start + rows, xs.start + np.where(own, ridge[ys, xs], -np.inf).argmax(axis=1)[rows]
        busy = float(np.quantile(bend[ys, max(xs.start - 32, 0) : xs.stop + 32], 0.75))
        if np.median(ridge[path]) > 3 * strictness * busy and _is_scratch([plane[path] for plane in across]):
            found[ys, xs] |= own
    return np.asarray(ndimage.maximum_filter1d(found, 2 * SIDE + 1, axis=1))


def _is_scratch(profiles: list[Floats]) -> bool:
    """From the levels along it, in its middle and at two distances on each side."""
    far_left, left, middle, right, far_right = profiles
    height = np.median(middle - (far_left + far_right) / 2)
    thin = np.median(middle - (left + right) / 2) > 0.8 * height
    on_one_ground = abs(np.median(far_left - far_right)) < 0.4 * height
    # Unlike a ruled line or a window bar, it runs on whatever the picture does.
    crosses = np.ptp(np.quantile(ndimage.median_filter(np.maximum(far_left, far_right), 9), (0.05, 0.95))) > 0.3
    return bool(thin and on_one_ground and crosses)
