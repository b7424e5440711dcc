"""What a reader returns."""

from dataclasses import dataclass, field
from typing import Any

from scanmend.rasters import Raster


@dataclass(frozen=True, eq=False)
class Picture:
    raster: Raster  # (y, x, channel)
    attrs: dict[str, Any] = field(default_factory=dict)


def alpha_last(channels: int) -> dict[str, Any]:
    """The attributes of a grey or RGB picture whose second or fourth channel, if it has one, is alpha."""
    return {"alpha_channel": channels - 1, "kept_channels": [channels - 1]} if channels in (2, 4) else {}
