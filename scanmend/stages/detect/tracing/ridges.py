"""This module measures the ridges of a ribbon, in one way for a line that winds and in another for a straight one."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats
from scanmend.stages.detect.tracing.ribbons import BORDER
from scanmend.stages.numerics.jit import kernel

SIDE = BORDER - 1  # columns from a ridge's crest to its ground
HALF = 16  # columns on each side of a line, in which its ground is judged
LOPSIDED = 4  # a ridge whose one side is more times higher than the other is partly the foot of an edge
NO_EDGE = 0.07  # the least share of its bend by which a line stands out from both its sides, as an edge does not
QUIETEST = 0.002  # the least noise that is assumed, which is half a step of an 8-bit scan
CALM = 0.015  # the unevenness below which all places count as equally calm
FAINTEST = 0.006  # the least contrast of a line, times its scale, since a wide and faint one is mere shading


class Line(NamedTuple):
    points: Floats
    contrast: float  # negative for a dark line
    scale: int
    step: int


class Gait(NamedTuple):
    """A gait says how one kind of line is sought and followed. Its lengths are in steps."""

    step: int  # pixels of the reduced picture that are averaged along the line
    scales: tuple[int, ...]  # the line is sought in the picture reduced so often, where it is up to four pixels wide
    angles: int  # that are tried at the click
    around: int  # the length on each side of the click that is judged first
    clarity: float  # the multiple of the noise that the ridge must reach there
    over_noise: float  # and that from which it gains farther on
    fading: float  # the share of its contrast at the click from which it gains
    ahead: int  # the length that is searched at a time
    memory: int  # the length that gives the heading
    turn_cost: float
    gap_cost: float  # of a step without a ridge, where one with a clear ridge gains 1
    patience: float  # the loss at which the line is given up

    def scales_for(self, reach: float) -> list[int]:
        """Leave out the scales of lines that are far wider than the pointer's reach."""
        return [scale for scale in self.scales if scale <= max(reach * 2 / 3, 4)]

    def ridges(self, ribbon: Floats) -> tuple[Floats, Floats]:
        """Measure for each step by how much each column is brighter than its sides, or darker.

        The second result is each step's noise, which is what its busy or grainy ground reaches by itself.
        """
        heights, bends = crests(ribbon) if self.step == 1 else (_long_bends(ribbon, self.step),) * 2
        roughness = np.sort(abs(bends))  # NaN goes last
        middle = np.isfinite(roughness).sum(axis=-1, keepdims=True) // 2
        noise = np.fmax(1.48 * np.take_along_axis(roughness, middle, axis=-1), QUIETEST)
        return np.nan_to_num(heights), ndimage.uniform_filter1d(noise, 5, axis=0)

    def gains(self, heights: Floats, noise: Floats, contrast: float, doubt: Floats | float) -> Floats:
        """Give a gain for a clear ridge, and a loss for none. Both are less where the ground would hide the ridge."""
        least = np.maximum(self.over_noise * noise, self.fading * abs(contrast))
        gains = np.clip(np.sign(contrast) * heights / least - 1, -1, 1) * np.clip(abs(contrast) / least, 0.3, 1) - doubt
        return np.asarray(np.where(gains > 0, gains, self.gap_cost * gains))


WINDING = Gait(
    step=1,
    scales=(1, 2, 4, 8, 16),
    angles=16,
    around=5,
    clarity=2.2,
    over_noise=1.6,
    fading=0.25,
    ahead=12,
    memory=8,
    turn_cost=0.2,
    gap_cost=1,
    patience=10,
)
# A scratch may be as faint as the grain and vanish for long stretches, but it hardly turns.
STRAIGHT = Gait(
    step=16,
    scales=(1, 2, 4),
    angles=360,
    around=8,
    clarity=1.15,
    over_noise=1.0,
    fading=0.08,
    ahead=16,
    memory=32,
    turn_cost=2.5,
    gap_cost=0.5,
    patience=24,
)
GAITS = WINDING, STRAIGHT


def crests(ribbon: Floats) -> tuple[Floats, Floats]:
    """Give each sample's height over the nearer of its sides, which is zero at an edge, and that over their mean."""
    smooth = (ribbon[..., :-2] + 2 * ribbon[..., 1:-1] + ribbon[..., 2:]) / 4
    left = smooth[..., SIDE:-SIDE] - smooth[..., : -2 * SIDE]
    right = smooth[..., SIDE:-SIDE] - smooth[..., 2 * SIDE :]
    lower = np.minimum(abs(left), abs(right))
    evenness = np.minimum(LOPSIDED * lower / (np.maximum(abs(left), abs(right)) + 1e-9), 1)
    return np.where(left * right > 0, np.copysign(lower * evenness, left), 0), (left + right) / 2


@kernel
def _long_bends(ribbon: Floats, step: int) -> Floats:
    """Average each sample's height over its close sides along the line. The calmer its place, the more it weighs."""
    columns = ribbon.shape[1] - 2 * BORDER
    sums = np.zeros((len(ribbon) // step, columns), np.float32)
    weights = np.zeros_like(sums)
    bends = np.zeros(ribbon.shape[1] + 2, np.float32)
    for row in range(len(sums) * step):
        tones = ribbon[row]
        for x in range(2, len(tones) - 2):
            bends[x + 1] = tones[x] + (tones[x - 1] + tones[x + 1]) / 4 - 0.75 * (tones[x - 2] + tones[x + 2])
        for column in range(columns):
            energy = np.float32(0)
            for x in range(column, column + 2 * BORDER + 3):
                energy += bends[x] * bends[x] + np.float32(CALM**2)
            if energy == energy:  # it is NaN outside the picture
                sums[row // step, column] += bends[column + BORDER + 1] / energy
                weights[row // step, column] += 1 / energy
    return sums / weights
