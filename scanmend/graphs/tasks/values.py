"""Between a scan's own values and those of the stages."""

import math
from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats, Pixels
from scanmend.stages.numerics.onion import guess


@dataclass(frozen=True, eq=False)
class ValueScale:
    """Between a scan's own values and the float32 values of stages.

    White is the first power of two that holds every known value of the window. That needs no pass over the scan,
    and treats 8-bit, 16-bit, 12-bit in 16 and floats of any range alike.
    """

    white: float
    low: Pixels  # the range of each channel's known values, which no fill leaves
    high: Pixels

    @classmethod
    def of(cls, pixels: Pixels) -> "ValueScale":
        # Reducing whole rows first is many times faster than reducing over both axes at once.
        low, high = pixels.min(axis=0).min(axis=0), pixels.max(axis=0).max(axis=0)
        largest = max(-float(low.min()), float(high.max()))
        return cls(2.0 ** min(max(math.ceil(math.log2(largest)), -126), 1023) if largest else 1.0, low, high)

    def to_stage(self, pixels: Pixels) -> Floats:
        exact = np.float64 if pixels.dtype == np.float64 else np.float32
        return np.multiply(pixels, 1 / self.white, dtype=exact).astype(np.float32, copy=False)

    def from_stage(self, values: Floats) -> Pixels:
        """Still float64, so that blending rounds only once."""
        return np.asarray(np.clip(values.astype(np.float64) * self.white, self.low, self.high))


def to_stage(colours: Pixels, unknown: Flags) -> tuple[Floats, ValueScale]:
    """Scale the colours, which are overwritten, and put a rough guess where they are unknown."""
    flat = colours.reshape(unknown.size, -1)
    flat[np.flatnonzero(unknown)] = 0 if unknown.all() else flat[unknown.argmin()]
    scale = ValueScale.of(colours)
    image = scale.to_stage(colours)
    guess(image, unknown)
    return image, scale


def blended(values: Pixels, original: Pixels, opacity: Floats | None) -> Pixels:
    """m·values + (1 − m)·original (Grossauer §2.6), in the original's dtype."""
    if opacity is not None:
        partial = (opacity < 1) & np.isfinite(original).all(axis=1)
        values[partial] += (1 - opacity[partial, None]) * (original[partial] - values[partial])
    if original.dtype.kind in "iu" and original.itemsize == 8:
        values = np.minimum(values, np.nextafter(float(np.iinfo(original.dtype).max), 0))  # the maximum rounds up
    return np.asarray(values if original.dtype.kind == "f" else np.rint(values), original.dtype)


def opacity_of(mask: Pixels) -> Floats:
    full = np.iinfo(mask.dtype).max if mask.dtype.kind in "iu" else 1
    return np.asarray(np.nan_to_num(np.clip(mask / full, 0, 1), nan=1), np.float32)
