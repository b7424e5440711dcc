"""This module holds the broad shapes of a fill to the guide, a user's rough picture of what belongs in the hole."""

from typing import NamedTuple, Self

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import blur
from scanmend.stages.texture.patchmatch.level import PAD, STRENGTH, Level, downsampled_planes, pack, padded
from scanmend.stages.window import Window

FINEST = 4  # pixels; detail below this always comes from the scan
SOFTNESS = 0.3  # reducing a picture and enlarging it again is like a Gaussian of this many of its pixels


class Guide(NamedTuple):
    """This is a window's guide, packed and padded like one level of the pyramid."""

    packed: Floats
    covered: Flags  # the hole's pixels for which the guide has a value
    side: float  # of one of its pixels, in pixels of the level

    @classmethod
    def of(cls, window: Window, basis: Floats) -> Self | None:
        """Pack a window's guide, or return None if it has none that covers any of its hole."""
        if "guide" not in window or not (covered := window.hole & (window["guide_scale"] > 0)).any():
            return None
        own = float(np.median(window["guide_scale"][covered]))
        side = max(own, FINEST)
        values = blur(window["guide"], SOFTNESS * (side**2 - own**2) ** 0.5)
        return cls(pack(values, basis, np.zeros(covered.shape, np.float32)), padded(covered), side)

    def downsampled(self) -> Self:
        return type(self)(downsampled_planes(self.packed), padded(self.covered[PAD:-PAD:2, PAD:-PAD:2]), self.side / 2)

    def weights(self, level: Level) -> Floats:
        """Return a column with the guide's weight at each hole pixel, which is low right beside the known pixels."""
        depths = level.depths.ravel()[level.hole_indices]
        return np.asarray(np.minimum(3 * depths / self.side, 1) * self.covered.ravel()[level.hole_indices], np.float32)[
            :, None
        ]

    def correction(self, level: Level) -> Floats:
        """Return what to add to the hole's pixels, so that the fill matches the guide when it is blurred as much."""
        errors = [
            blur((wanted - blur(plane, SOFTNESS * self.side)) * self.covered[..., None], 0.2 * self.side)
            for wanted, plane in zip(self.packed, level.packed, strict=True)
        ]
        errors[0][..., STRENGTH] = 0
        return np.stack([error.reshape(-1, 4)[level.hole_indices] for error in errors]) * self.weights(level)
