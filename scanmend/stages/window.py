"""What a stage works on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from scanmend.arrays import Flags, Pixels

Layers = Mapping[str, Pixels]


@dataclass(frozen=True, eq=False)
class Window:
    """A rectangle of the scan around some damage, with the layers made so far.

    `window["image"]` is float32, shaped (y, x, channel), and scaled so that white is about 1.
    Under the hole it holds a rough guess made from the known pixels, never the damage itself.
    Layers are shared with other tasks: copy one before you change it.
    """

    layers: Layers = field(repr=False)
    hole: Flags = field(repr=False)  # (y, x): the pixels to fill
    source: Flags = field(repr=False)  # (y, x): the known pixels that may be copied from
    seed: int = 0  # from the user's seed and the window's place in the scan

    @classmethod
    def of(cls, hole: Flags, **layers: Pixels) -> Self:
        """A window for trying a stage by hand, in which every known pixel is a source."""
        return cls(layers, hole, ~hole)

    @cached_property
    def known(self) -> Flags:
        return ~self.hole

    def rng(self) -> np.random.Generator:
        """The only source of randomness that keeps a result the same on every scheduler."""
        return np.random.default_rng(self.seed)

    def __getitem__(self, name: str) -> Pixels:
        return self.layers[name]

    def __contains__(self, name: str) -> bool:
        return name in self.layers
