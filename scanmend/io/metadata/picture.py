"""What readers return, and the attributes in which a scan's metadata travels.

Attributes are plain JSON, so Zarr stores them as they are; bytes are in base 64. docs/formats.md lists them.
"""

import base64
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scanmend.errors import InputError
from scanmend.io.storage.location import Location
from scanmend.rasters import Raster

Attrs = dict[str, Any]
COLOURS = {"grey": 1, "rgb": 3, "cmyk": 4, "lab": 3, "ycbcr": 3}  # channels of each colour model
MOST_PIXELS, MOST_CHANNELS, LARGEST_BLOCK = 2**38, 256, 2**32


@dataclass(frozen=True, eq=False)
class Picture:
    raster: Raster  # (y, x, channel)
    attrs: Attrs = field(default_factory=dict)
    lossy: bool = False


def layout(model: str, channels: int) -> Attrs:
    """The attributes of a picture in which a channel after the colours is alpha."""
    alpha = COLOURS[model]
    return {"model": model} | ({"alpha_channel": alpha, "kept_channels": [alpha]} if channels > alpha else {})


def model_of(attrs: Attrs, channels: int) -> str:
    """The colour model, as far as it still fits the channels; a guess for a bare array."""
    fits = attrs.get("model") in COLOURS and COLOURS[attrs["model"]] <= channels
    return str(attrs["model"]) if fits else "rgb" if channels in (3, 4) else "grey"


def bits_of(attrs: Attrs, dtype: np.dtype[Any]) -> int:
    full = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    return int(attrs["bits"]) if dtype.kind == "u" and full // 2 * (full > 8) < attrs.get("bits", 0) < full else full


def texts(**blobs: bytes | None) -> Attrs:
    return {name: base64.b64encode(data).decode() for name, data in blobs.items() if data}


def blob(attrs: Attrs, name: str) -> bytes:
    return base64.b64decode(attrs.get(name, ""))


def choose_page(path: Location, count: int, page: int | None) -> int:
    """The index of the page, which users count from 1."""
    if page is None and count > 1:
        raise InputError(
            f"{path} has {count} pages; choose one with --page N (page=N in Python or a job), from 1 to {count}"
        )
    if page is not None and not 1 <= page <= count:
        raise InputError(f"{path} has no page {page}; its pages are 1 to {count}")
    return (page or 1) - 1


def check_size(
    path: Location, shape: tuple[int, ...], *, block_bytes: int = 0, plausible_pixels: float = np.inf
) -> None:
    """Refuse, before anything is allocated, what passes a limit or is more than its file could hold."""
    height, width, channels = map(int, shape)
    claim = f"cannot read {path}: it claims {width}x{height} pixels"
    if not height * width * channels:
        raise InputError(f"{claim} of {channels} channels")
    if height * width > MOST_PIXELS:
        raise InputError(f"{claim}, over the limit of {MOST_PIXELS:,}")
    if channels > MOST_CHANNELS:
        raise InputError(f"{claim} of {channels} channels, over the limit of {MOST_CHANNELS}")
    if height * width > max(plausible_pixels, 2**26):
        raise InputError(f"{claim}, far more than so small a file can hold")
    if block_bytes > LARGEST_BLOCK:
        raise InputError(f"{claim} in blocks of {block_bytes:,} bytes, over the limit of {LARGEST_BLOCK:,}")
