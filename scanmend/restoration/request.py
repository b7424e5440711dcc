"""A request says what to restore: the files, and how the damage is found in them."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from scanmend.errors import InputError
from scanmend.io.storage.location import Location

INFRARED_PLACES = ("auto", "channel", "page", "none")
COMPRESSIONS = ("deflate", "lzw", "none", "group4")
POLARITIES = ("both", "bright", "dark")


@dataclass(frozen=True, kw_only=True)
class Detection:
    """These are the settings of detection. None leaves a parameter to the detector."""

    sensitivity: float | None = None
    size: int | None = None
    polarity: str | None = None
    infrared: str = "auto"  # where in the scan's own file to look for it
    variable: str | None = None  # which holds the user's own detector, in the request's file `detector`

    def settings(self) -> dict[str, Any]:
        """Return it as JSON values. Older records lack `variable`, so it is left out unless it is set."""
        return {name: value for name, value in vars(self).items() if name != "variable" or value}


class Search(NamedTuple):
    """This is all that the step which detects the damage needs of a request."""

    detection: Detection
    model: Location | None
    detector: Location | None
    grow: int


@dataclass(frozen=True, kw_only=True)
class Request:
    """A request holds the files and settings of one restoration, from a command, a job file or the editor."""

    master: Location
    given_mask: Location | None = None
    stains: Location | None = None  # a mask of stains, which are lifted before the damage is filled
    infrared: Location | None = None
    exclude: Location | None = None
    protect: Location | None = None
    model: Location | None = None
    detector: Location | None = None  # a Python file
    exact_mask: Location | None = None  # as a record keeps it; it takes the place of every other way to the mask
    guide: Location | None = None
    donor: Location | None = None
    copies: Location | None = None  # from the editor

    page: int | None = None
    seed: int = 0
    detect: Detection | None = None
    mask_color: tuple[int, int, int] | None = None
    mask_alpha: bool = False
    invert_mask: bool = False
    soft_mask: bool = False
    grow: int = 0
    pyramid: bool = False
    compression: str | None = None  # of a TIFF

    mask_page: int | None = None  # these three choose a part of the mask's file, or without one, of the master
    mask_layer: str | int | None = None
    mask_channel: str | int | None = None
    mask_tolerance: float | None = None
    guide_page: int | None = None
    donor_page: int | None = None
    xmp_history: bool = True
    first_metadata: bool = False  # keep only what version 0.1.0 did, to replay its records
    adapt_metadata: bool = True  # to the output, which versions before 0.3.0 did not

    def check(self) -> None:
        """Refuse settings that do not go together."""
        others = self.given_mask or self.mask_color or self.invert_mask or self.names_a_part()
        if self.mask_alpha and others:
            raise InputError("--mask-alpha takes the mask from the image, and goes with no other mask flag but --grow")
        if self.detect and (others or self.mask_alpha or self.soft_mask):
            raise InputError("--detect makes the mask, and goes with no other mask flag but --grow")
        if self.mask_tolerance is not None and not self.mask_color:
            raise InputError("--mask-tolerance goes with --mask-color")
        if self.mask_page is not None and self.mask_layer is not None:
            raise InputError("--mask-page and --mask-layer both choose the mask; give one of them")
        for role in ("guide", "donor"):
            if getattr(self, f"{role}_page") and not getattr(self, role):
                raise InputError(f"--{role}-page goes with --{role}")

    def search(self) -> Search | None:
        return Search(self.detect, self.model, self.detector, self.grow) if self.detect else None

    def names_a_part(self) -> bool:
        """Tell whether the mask is said to be in a page, a layer or a channel."""
        return (self.mask_page, self.mask_layer, self.mask_channel) != (None, None, None)

    def own_channel(self) -> str | int | None:
        """Return the channel that holds the mask, if it is one of the very picture that is restored."""
        own = self.given_mask in (None, self.master) and self.mask_layer is None and self.mask_page in (None, self.page)
        return self.mask_channel if own else None

    def pictures_to_follow(self) -> dict[str, Any]:
        """Return the guide and the donor with their pages, as fields for another request."""
        return {name: getattr(self, name) for name in ("guide", "donor", *REFERENCE_PAGES)}

    def inputs(self) -> dict[str, Location]:
        """Return the files, by their role."""
        return {role: path for role in ROLES if (path := getattr(self, role))}

    def settings(self) -> dict[str, Any]:
        """Return all but the files as JSON values. Older records lack a `LATER` setting, so its default is left out."""
        left_out = {*ROLES, *(name for name in LATER if getattr(self, name) == getattr(Request, name))}
        return {name: value for name, value in vars(self).items() if name not in left_out} | {
            "detect": self.detect and self.detect.settings(),
            "mask_color": self.mask_color and list(self.mask_color),
        }


REFERENCES = ("guide", "donor", "copies")
REFERENCE_PAGES = ("guide_page", "donor_page")
ROLES = (
    "master",
    "given_mask",
    "stains",
    "infrared",
    "exclude",
    "protect",
    "model",
    "detector",
    "exact_mask",
    *REFERENCES,
)
LATER = (
    "mask_page",
    "mask_layer",
    "mask_channel",
    "mask_tolerance",
    "xmp_history",
    "first_metadata",
    *REFERENCE_PAGES,
    "compression",
    "adapt_metadata",
)


def percentage(value: object) -> float:
    match = re.fullmatch(r"(\d{1,2}(\.\d+)?) ?%?", str(value))
    if not match:
        raise InputError(f"must be a percentage from 0 to under 100, such as 15, not {value!r}")
    return float(match[1])


def part(value: object) -> str | int:
    """Check the name or number of a layer or channel. A number stays text, since a name may look like one."""
    if type(value) not in (str, int) or not value:
        raise InputError(f"must be a name, or a number from 1, not {value!r}")
    return str(value)


def colour(text: str) -> tuple[int, int, int]:
    from PIL import ImageColor

    spelled = f"#{text}" if re.fullmatch(r"[0-9a-fA-F]{6}", text) else f"rgb({text})" if text[:1].isdigit() else text
    try:
        red, green, blue, *_ = ImageColor.getrgb(spelled)
    except ValueError:
        raise InputError(f"must be a colour such as red, ff00ff or 0,255,0, not {text!r}") from None
    return red, green, blue


def file_and_variable(text: str) -> tuple[str, str]:
    """Split FILE.py:NAME."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"must be FILE.py:NAME, where NAME is a variable that holds a detector, not {text!r}")
    return file, name
