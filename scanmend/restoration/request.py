"""What to restore: the files, and how the damage is found in them."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

from scanmend.errors import InputError
from scanmend.io.storage.location import Location

INFRARED_PLACES = ("auto", "channel", "page", "none")
POLARITIES = ("both", "bright", "dark")


@dataclass(frozen=True, kw_only=True)
class Detection:
    """None leaves a parameter to the detector."""

    sensitivity: float | None = None
    size: int | None = None
    polarity: str | None = None
    infrared: str = "auto"  # where in the scan's own file to look for it


@dataclass(frozen=True, kw_only=True)
class Request:
    master: Location
    given_mask: Location | None = None
    infrared: Location | None = None
    exclude: Location | None = None
    protect: Location | None = None
    model: Location | None = None
    exact_mask: Location | None = None  # as a record keeps it; it takes the place of every other way to the mask

    page: int | None = None
    seed: int = 0
    detect: Detection | None = None
    mask_color: tuple[int, int, int] | None = None
    mask_alpha: bool = False
    invert_mask: bool = False
    soft_mask: bool = False
    grow: int = 0
    pyramid: bool = False

    def inputs(self) -> dict[str, Location]:
        """The files, by their role."""
        return {role: path for role in ROLES if (path := getattr(self, role))}

    def settings(self) -> dict[str, Any]:
        """All but the files, as JSON has it."""
        return {name: value for name, value in vars(self).items() if name not in ROLES} | {
            "detect": self.detect and dataclasses.asdict(self.detect),
            "mask_color": self.mask_color and list(self.mask_color),
        }


ROLES = ("master", "given_mask", "infrared", "exclude", "protect", "model", "exact_mask")


def colour(text: str) -> tuple[int, int, int]:
    from PIL import ImageColor

    spelled = f"#{text}" if re.fullmatch(r"[0-9a-fA-F]{6}", text) else f"rgb({text})" if text[:1].isdigit() else text
    try:
        red, green, blue, *_ = ImageColor.getrgb(spelled)
    except ValueError:
        raise InputError(f"must be a colour such as red, ff00ff or 0,255,0, not {text!r}") from None
    return red, green, blue
