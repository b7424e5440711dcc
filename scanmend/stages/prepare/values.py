"""This module converts between a scan's own values and those of the stages."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Pixels
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.numerics.onion import fill_roughly

USUAL = 0.9  # the quantile of a window's values that a few lamps do not move
EXTREME = 16  # values more than this many times as large do not set the scale
KNEE = 0.25  # how gently values beyond white are compressed


@dataclass(frozen=True, eq=False)
class ValueScale:
    """This is the conversion between one window's values in the scan and the float32 values of stages.

    White is the first power of two that holds every known value of the window. That needs no pass over the scan,
    and treats 8-bit, 16-bit, 12-bit in 16 and floats of any range alike. If a few values are extreme, as a lamp is in a
    linear scan, white is taken from the usual values instead, and those beyond it are compressed logarithmically.
    """

    white: float
    low: Pixels  # the range of each channel's known values, which no fill leaves
    high: Pixels
    compressed: bool = False

    @classmethod
    def of(cls, pixels: Pixels, unknown: Flags) -> "ValueScale":
        """Find the scale of a window. Its unknown pixels must hold values that some known pixel has."""
        # Reducing whole rows first is many times faster than reducing over both axes at once.
        low, high = pixels.min(axis=0).min(axis=0), pixels.max(axis=0).max(axis=0)
        largest = max(-float(low.min()), float(high.max()))
        if pixels.itemsize > 1 and 0 < EXTREME * (usual := _usual_magnitude(pixels, unknown)) < largest:
            return cls(_power_of_two(2 * usual), low, high, compressed=True)
        return cls(_power_of_two(largest) if largest else 1.0, low, high)

    def without_far_lamps(self, pixels: Pixels, unknown: Flags) -> "ValueScale":
        """Keep a fill from reaching the extreme values of the window, unless they lie beside its unknown pixels."""
        if not self.compressed:
            return self
        usable = (abs(pixels.astype(np.float64)).max(axis=2) <= EXTREME / 2 * self.white) | dilate(unknown, 8, 8)
        values = pixels[usable & ~unknown]
        return dataclasses.replace(self, low=values.min(axis=0), high=values.max(axis=0))

    def to_stage(self, pixels: Pixels) -> Floats:
        exact = np.float64 if pixels.dtype == np.float64 or self.compressed else np.float32
        values: Floats = pixels.astype(exact)
        values *= 1 / self.white
        if self.compressed:
            where = abs(values) > 1
            beyond = values[where]
            values[where] = np.copysign(1 + KNEE * np.log1p((abs(beyond) - 1) / KNEE), beyond)
        return values.astype(np.float32, copy=False)

    def expanded(self, values: Floats) -> Pixels:
        """Undo `to_stage`, in the dtype of `values`."""
        if self.compressed:
            excess = np.maximum(abs(values) - 1, 0)
            with np.errstate(over="ignore"):
                values = values + np.copysign(KNEE * np.expm1(excess / KNEE) - excess, values)
        return values * self.white

    def from_stage(self, values: Floats) -> Pixels:
        """Convert to the scan's range of values. The result is float64, so that blending rounds only once."""
        return np.asarray(np.clip(self.expanded(values.astype(np.float64)), self.low, self.high))


def _usual_magnitude(pixels: Pixels, unknown: Flags) -> float:
    """Return a high quantile of some known pixels. Zeros are left out, so that a black border does not count."""
    step = math.isqrt(unknown.size // 1024) | 1
    sample = abs(pixels[::step, ::step][~unknown[::step, ::step]].astype(np.float64)).max(axis=1)
    sample = np.sort(sample[sample > 0])
    return float(sample[int(USUAL * len(sample))]) if len(sample) else 0.0


def _power_of_two(value: float) -> float:
    return 2.0 ** min(max(math.ceil(math.log2(value)), -126), 1023)


def to_stage(colours: Pixels, unknown: Flags) -> tuple[Floats, ValueScale]:
    """Scale the colours, which are overwritten, and put a rough guess where they are unknown."""
    scale = ValueScale.of(with_known_values(colours, unknown), unknown)
    image = scale.to_stage(colours)
    fill_roughly(image, unknown)
    return image, scale


def with_known_values(colours: Pixels, unknown: Flags) -> Pixels:
    """Overwrite the unknown pixels with the value of a known one, and return the same array."""
    flat = colours.reshape(unknown.size, -1)
    flat[np.flatnonzero(unknown)] = 0 if unknown.all() else flat[unknown.argmin()]
    return colours


def blended(values: Pixels, original: Pixels, opacity: Floats | None) -> Pixels:
    """Return m·values + (1 − m)·original for the opacity m (Grossauer §2.6), in the original's dtype."""
    if opacity is not None:
        partial = (opacity < 1) & np.isfinite(original).all(axis=1)
        values[partial] += (1 - opacity[partial, None]) * (original[partial] - values[partial])
    if original.dtype.kind in "iu" and original.itemsize == 8:
        values = np.minimum(values, np.nextafter(float(np.iinfo(original.dtype).max), 0))  # the maximum rounds up
    return np.asarray(values if original.dtype.kind == "f" else np.rint(values), original.dtype)


def opacity_of(mask: Pixels) -> Floats:
    """Scale a soft mask, or an alpha channel, to run from 0 to 1."""
    full = np.iinfo(mask.dtype).max if mask.dtype.kind in "iu" else 1
    return np.asarray(np.nan_to_num(np.clip(mask / full, 0, 1), nan=1), np.float32)
