"""The contract of the stages that make a mask."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scanmend.arrays import Flags, Floats
from scanmend.stages.parameters import between, check_parameters

ALIGNMENT = 16  # a tile starts at a multiple of this, so the network's strides fall alike in every tile


class Tile(NamedTuple):
    """A rectangle of a scan."""

    image: Floats  # (y, x, channel), from black at 0 to white at about 1
    visible: Flags  # (y, x): neither transparent nor NaN
    infrared: Floats | None = None  # (y, x), on any scale
    origin: tuple[int, int] = (0, 0)  # of its first pixel in the scan


class UselessInfrared(Exception):
    """The infrared cannot show the damage. The message says why."""


@dataclass(frozen=True, kw_only=True)
class Detector(ABC):
    sensitivity: float = between(0.5, 0, 1)

    @property
    @abstractmethod
    def context(self) -> int:
        """How many pixels it must see around those that it judges, at each of its scales."""

    @property
    def scales(self) -> tuple[int, ...]:
        """The factors by which the scan is reduced for it. The mask is the union over them."""
        return (1,)

    @abstractmethod
    def find(self, tile: Tile, scale: int = 1) -> Flags:
        """The damage, with its halo, in a tile of the scan reduced `scale` times."""

    @abstractmethod
    def fitted(self, samples: Sequence[Tile]) -> "Detector":
        """The detector to run on the scan that these samples are from."""

    def __post_init__(self) -> None:
        check_parameters(self)
