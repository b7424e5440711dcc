"""Every reader returns a Picture, whose attributes carry the scan's metadata.

Attributes are plain JSON, so Zarr stores them as they are; bytes are in base 64. docs/formats.md lists them.
"""

import base64
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final, Literal, NamedTuple

import numpy as np
import xarray as xr

from scanmend.engine.rasters import Raster
from scanmend.errors import InputError
from scanmend.io.storage.location import Location

Attrs = dict[str, Any]
COLOURS = {"grey": 1, "rgb": 3, "cmyk": 4, "lab": 3, "ycbcr": 3}  # channels of each colour model
MOST_PIXELS = 2**38
MOST_CHANNELS = 256
LARGEST_BLOCK = 2**32
MOST_FRAMES = 2**16
EVERY: Final = "every"
Page = int | Literal["every"] | None  # one counted from 1, every one, or the only one


@dataclass(frozen=True, eq=False)
class Picture:
    """A picture is one page of a file: its pixels as a raster, and its metadata."""

    raster: Raster  # (y, x, channel)
    attrs: Attrs = field(default_factory=dict)
    lossy: object = False  # it is true or false, and may be worked out only when that is asked
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    earlier: Attrs = field(default_factory=dict)  # version 0.1.0's values for the attributes in `revised`

    def revised(self, **attrs: Any) -> "Picture":
        """Return the picture with attributes that version 0.1.0 lacked or read differently. Empty ones are left out."""
        attrs = {name: value for name, value in attrs.items() if value not in (None, [], {})}
        earlier = {name: self.attrs.get(name) for name in attrs} | self.earlier
        return dataclasses.replace(self, attrs=self.attrs | attrs, earlier=earlier)

    def unrevised(self) -> "Picture":
        """Return the picture as version 0.1.0 read it, so that its records replay to the same bytes."""
        attrs = {name: value for name, value in (self.attrs | self.earlier).items() if value is not None}
        return Picture(self.raster, attrs, self.lossy)


class Pages(NamedTuple):
    """This holds all the pictures of a file, and the axes along which they lie."""

    pictures: list[Picture]
    sizes: dict[str, int]  # of the axes that they lie along, the last changing fastest; none for a single picture
    attrs: Attrs = {}  # noqa: RUF012
    coords: Mapping[str, xr.Variable] = {}

    @classmethod
    def of(cls, pictures: list[Picture]) -> "Pages":
        """Lay pictures along the axis "page", unless there is only one."""
        return cls(pictures, {"page": len(pictures)} if len(pictures) > 1 else {})


class WrongPage(InputError):
    """A file with `count` pages was read with no page chosen, or with one that it lacks."""

    count = 0


def layout(model: str, channels: int) -> Attrs:
    """Return the attributes of a picture in which any channel after the colours is alpha."""
    alpha = COLOURS[model]
    return {"model": model} | ({"alpha_channel": alpha, "kept_channels": [alpha]} if channels > alpha else {})


def model_of(attrs: Attrs, channels: int) -> str:
    """Return the colour model in the attributes if it fits the number of channels, and otherwise guess one."""
    fits = attrs.get("model") in COLOURS and COLOURS[attrs["model"]] <= channels
    return str(attrs["model"]) if fits else "rgb" if channels in (3, 4) else "grey"


def bits_of(attrs: Attrs, dtype: np.dtype[Any]) -> int:
    full = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    return int(attrs["bits"]) if dtype.kind == "u" and full // 2 * (full > 8) < attrs.get("bits", 0) < full else full


def white_of(picture: Picture) -> int:
    dtype = picture.raster.dtype
    return 1 if dtype.kind == "f" else int(2 ** (bits_of(picture.attrs, dtype) - (dtype.kind == "i")) - 1)


def encoded(parts: list[bytes]) -> list[str]:
    return [base64.b64encode(part).decode() for part in parts]


def blobs_in(attrs: Attrs, name: str) -> list[bytes]:
    return [base64.b64decode(text) for text in attrs.get(name, ())]


def blob_attrs(**blobs: bytes | None) -> Attrs:
    """Return the byte strings that are not empty as attributes, in base 64."""
    return {name: base64.b64encode(data).decode() for name, data in blobs.items() if data}


def blob(attrs: Attrs, name: str) -> bytes:
    """Return the bytes of an attribute that is stored in base 64, or no bytes if it is absent."""
    try:
        return base64.b64decode(attrs.get(name, ""))
    except (ValueError, TypeError):
        raise InputError(f"the scan's attribute {name} must be bytes in base 64") from None


def choose_pages(path: Location, count: int, page: Page) -> range:
    """Return the indices of the pages to read, of a file that has `count`."""
    if page == EVERY:
        check_frames(path, count)
        return range(count)
    if page is None and count > 1:
        error = WrongPage(
            f"{path} has {count} pages; choose one with --page N (page=N or open_stack in Python), from 1 to {count}"
        )
    elif page is not None and not 1 <= page <= count:
        error = WrongPage(f"{path} has no page {page}; its pages are 1 to {count}")
    else:
        return range((page or 1) - 1, page or 1)
    error.count = count
    raise error


def check_frames(path: Location, count: int) -> None:
    if count > MOST_FRAMES:
        raise InputError(f"cannot read {path}: it has more frames than the limit of {MOST_FRAMES:,}")


def check_whole(path: Location, shape: tuple[int, int, int], sample_bytes: int = 1, frames: int = 1) -> None:
    """Refuse an implausible size for a picture that is decoded whole. An animation's frames count together."""
    block_bytes = frames * math.prod(shape) * sample_bytes
    plausible = 40_000 * Path(path).stat().st_size
    check_size(path, shape, block_bytes=block_bytes, plausible_pixels=plausible, frames=frames)


def check_size(
    path: Location, shape: tuple[int, ...], *, block_bytes: int = 0, plausible_pixels: float = np.inf, frames: int = 1
) -> None:
    """Refuse a size that is over a limit, or more than the file could hold, before anything is allocated."""
    height, width, channels = map(int, shape)
    claim = f"cannot read {path}: it claims {f'{frames:,} frames of ' * (frames > 1)}{width}x{height} pixels"
    if not height * width * channels:
        raise InputError(f"{claim} of {channels} channels")
    if height * width > MOST_PIXELS:
        raise InputError(f"{claim}, over the limit of {MOST_PIXELS:,}")
    if channels > MOST_CHANNELS:
        raise InputError(f"{claim} of {channels} channels, over the limit of {MOST_CHANNELS}")
    if frames * height * width * max(channels / 4, 1) > max(plausible_pixels, 2**26):
        raise InputError(
            f"{claim}{f' of {channels} channels' * (channels > 4)}, far more than so small a file can hold"
        )
    if block_bytes > LARGEST_BLOCK:
        raise InputError(f"{claim} in blocks of {block_bytes:,} bytes, over the limit of {LARGEST_BLOCK:,}")
