"""The contract of the stages that make a mask."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scanmend.arrays import Flags, Floats
from scanmend.stages.stage import between, check_parameters


class Sight(NamedTuple):
    """A rectangle of a scan."""

    image: Floats  # (y, x, channel), from black at 0 to white at about 1
    visible: Flags  # (y, x): neither transparent nor NaN
    infrared: Floats | None = None  # (y, x), on any scale


@dataclass(frozen=True, kw_only=True)
class Detector(ABC):
    sensitivity: float = between(0.5, 0, 1)  # higher finds more damage, and more that is not

    @property
    @abstractmethod
    def context(self) -> int:
        """How many pixels it must see around those that it judges."""

    @abstractmethod
    def find(self, sight: Sight) -> Flags:
        """The damage, with its halo."""

    def calibrated(self, samples: Sequence[Sight]) -> tuple["Detector", str | None]:
        """The detector to run on the scan that these samples are from, and any doubt that the user should hear of."""
        return self, None

    @property
    def strictness(self) -> float:
        """A factor on thresholds: 2 at the lowest sensitivity, 1 in the middle, and ½ at the highest."""
        return float(2 ** (1 - 2 * self.sensitivity))

    def __post_init__(self) -> None:
        check_parameters(self)
