"""This module checks a store's attributes, which any program or person may have written, before anything uses them."""

import re
from collections.abc import Callable
from typing import Any

from scanmend.errors import warn
from scanmend.io.metadata import limits
from scanmend.io.metadata.picture import Attrs
from scanmend.io.storage.location import Location

LARGEST = 1e30  # a size or a position; a size must also be at least its reciprocal
TOO_DEEP = f"its attributes are {limits.TOO_DEEP}"
Check = Callable[[Any], bool]


def check_depth(attrs: Any) -> None:
    if limits.is_too_deep(dict(attrs)):
        raise ValueError(TOO_DEEP)


def of_type(*kinds: type) -> Check:
    return lambda value: isinstance(value, kinds)


def within(low: float, high: float, kinds: tuple[type, ...] = (int, float)) -> Check:
    return lambda value: type(value) in kinds and low <= value <= high


def list_of(check: Check, least: int = 0, most: float = float("inf")) -> Check:
    return lambda value: isinstance(value, list) and least <= len(value) <= most and all(map(check, value))


def row_of(*checks: Check) -> Check:
    def is_row(value: Any) -> bool:
        return isinstance(value, list) and len(value) == len(checks) and all(map(lambda f, x: f(x), checks, value))

    return is_row


def table_of(**checks: Check) -> Check:
    """Make the check of a JSON object, in which each of the named entries may be absent."""
    return lambda value: isinstance(value, dict) and all(checks[key](value[key]) for key in checks.keys() & value)


def is_base64(value: Any) -> bool:
    return isinstance(value, str) and not len(value) % 4 and bool(re.fullmatch("[A-Za-z0-9+/]*={0,2}", value))


def is_scale(value: Any) -> bool:
    return is_position(value) and abs(value) >= 1 / LARGEST


is_position = within(-LARGEST, LARGEST)
is_unit = of_type(str, type(None))
is_omero = table_of(channels=list_of(table_of(label=of_type(str, int, float, type(None)))))


def own_checks(channels: int) -> dict[str, Check]:
    """Return a check for each attribute that scanmend gives a meaning, for a picture with so many channels."""
    sample = within(0, 65535, (int,))
    channel_list = list_of(within(0, 255, (int,)))  # slicing keeps attributes, so the channels may be gone
    resolution = within(1e-9, 2**32 - 1)
    step = table_of(scale=is_scale, translation=is_position, unit=is_unit)
    checks: dict[str, Check] = dict.fromkeys(("icc", "exif", "xmp", "extended_xmp", "iptc", "photoshop"), is_base64)
    checks |= dict.fromkeys(("png_chunks", "png_other_chunks", "jp2_boxes"), list_of(_at_least(4)))
    checks |= dict.fromkeys(("jp2_xml", "jpeg_segments"), list_of(_at_least(1)))
    checks |= dict.fromkeys(("model", "comment", "compression"), of_type(str))
    checks |= dict.fromkeys(("white_is_zero", "signed_lab", "bayer_mosaic"), of_type(bool))
    checks |= dict.fromkeys(("zarr_attrs", "zarr_group_attrs"), of_type(dict))
    checks |= dict.fromkeys(("png_background", "transparent_colour"), list_of(sample, 1, 3))
    return checks | {
        "bits": within(1, 64, (int,)),
        "kept_channels": channel_list,
        "guessed_channels": table_of(selections=channel_list, bands=channel_list),
        "alpha_channel": within(1, channels - 1, (int,)),
        "extra_samples": list_of(within(0, 2, (int,))),
        "palette": lambda rows: any(list_of(list_of(sample, n, n), 1, 2**16)(rows) for n in (3, 4)),
        "colormap": lambda rows: list_of(list_of(sample, 1, 2**16), 3, 3)(rows) and len(set(map(len, rows))) == 1,
        "resolution": row_of(resolution, resolution, lambda unit: unit in ("none", "inch", "cm")),
        "pixel_size": row_of(is_scale, is_scale, is_unit),
        "ome_origin": row_of(is_position, is_position),
        "frame_axes": lambda steps: isinstance(steps, dict) and all(map(step, steps.values())),
        "omero": is_omero,
        "nodata": is_no_data,
        "_FillValue": is_no_data,
        "missing_value": is_no_data,
    }


def is_no_data(value: Any) -> bool:
    """Tell whether a no-data value is harmless. One that is no number is never used."""
    return not isinstance(value, int) or abs(value) <= 2**64


def _at_least(size: int) -> Check:
    return lambda value: is_base64(value) and len(value.rstrip("=")) * 3 // 4 >= size


def sound_attrs(path: Location, attrs: Attrs, channels: int) -> Attrs:
    """Return scanmend's own attributes. One that cannot mean what its name says is set aside among the array's."""
    checks = own_checks(channels)
    odd = {name: value for name, value in attrs.items() if name in checks and not checks[name](value)}
    if not odd:
        return attrs
    warn(f"{path}: its attribute {', '.join(odd)} has a wrong type or an absurd value, and is not used")
    sound = {name: value for name, value in attrs.items() if name not in odd}
    return sound | {"zarr_attrs": sound.get("zarr_attrs", {}) | {f"unused_{name}": odd[name] for name in odd}}
