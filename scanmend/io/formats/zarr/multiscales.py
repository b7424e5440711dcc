"""This module reads OME-Zarr's description of an image, in any version up to 0.6."""

from typing import Any, NamedTuple

from scanmend.arrays import is_channel_name
from scanmend.engine.stacks import TIME_NAMES
from scanmend.errors import warn
from scanmend.io.formats.zarr.attributes import is_position, is_scale, is_unit, list_of, of_type, table_of
from scanmend.io.metadata.picture import Attrs
from scanmend.io.storage.location import Location

is_axis = table_of(name=of_type(str), type=is_unit, unit=is_unit)


class Axis(NamedTuple):
    name: str
    kind: str | None  # OME's type, such as "space", "time" or "channel"
    step: Attrs  # its scale, translation and unit, or nothing if they are the defaults


def ome_attrs(node: Any) -> dict[str, Any]:
    attrs = node.attrs.get("ome")
    return dict(attrs if isinstance(attrs, dict) else node.attrs)


def full_level(node: Any) -> str:
    """Return the path of the array with the full resolution."""
    match ome_attrs(node)["multiscales"]:
        case [{"datasets": [{"path": str(path)}, *_]}, *_]:
            return path
    raise ValueError(f"its OME-Zarr description{_version(node)} names no array")


def read_axes(path: Location, node: Any, count: int) -> list[Axis]:
    """Describe the `count` axes of the array with the full resolution."""
    image = ome_attrs(node)["multiscales"][0]
    changes = _flattened(image["datasets"][0].get("coordinateTransformations", []))
    further = image.get("coordinateTransformations", [])
    described = image.get("axes", list("tczyx"[-count:]))  # before 0.3 there were always these
    if "coordinateSystems" in image:  # from 0.6 on
        described = _axes_of_system(image)
        if further or list_of(of_type(dict), 2)(image["coordinateSystems"]):
            warn(f"{path}: its further coordinate systems are not kept")
    else:
        changes += _flattened(further)
    if isinstance(described, list):
        described = [{"name": axis} if isinstance(axis, str) else axis for axis in described]
    if not list_of(is_axis, count, count)(described) or len({axis.get("name") for axis in described} - {None}) < count:
        raise ValueError(f"its OME-Zarr description{_version(node)} does not name the {count} axes of its array")
    if not all(_is_usable(change, count) for change in changes):
        warn(f"{path}: its pixel size and position are no plain scale and translation, and are not kept")
        changes = []
        described = [axis | {"unit": None} for axis in described]
    return [
        Axis(axis["name"], axis.get("type"), _step(changes, n, axis.get("unit"))) for n, axis in enumerate(described)
    ]


def plain_names(axes: list[Axis]) -> list[str]:
    """Name the axes so that their names alone say what their types say, as they must in a DataArray."""
    names = [axis.name for axis in axes]
    space = [axis.name for axis in axes if axis.kind == "space"]
    channels = [axis.name for axis in axes if axis.kind == "channel"]
    plane = sorted((name for name in space if name.lower() in ("y", "x")), key=str.lower, reverse=True)
    new = dict(zip(plane if len(plane) == 2 else space[-2:], "yx", strict=True)) if len(space) > 1 else {}
    new |= dict.fromkeys(channels[:1], "channel")
    for number, axis in enumerate(axes):
        is_time = axis.name.lower() in TIME_NAMES
        is_taken = axis.name.lower() in new.values() or (is_channel_name(axis.name) and (channels or axis.kind))
        if axis.name not in new and (is_taken or (axis.kind and is_time != (axis.kind == "time"))):
            name = {"time": "time", "space": "z"}.get(axis.kind or "", f"axis{number}")
            new[axis.name] = f"axis{number}" if name in (*names, *new.values()) else name
    return [new.get(name, name) for name in names]


def _version(node: Any) -> str:
    return f" of version {version!s:.20}" if (version := ome_attrs(node).get("version")) else ""


def _axes_of_system(image: Attrs) -> Any:
    """Return the axes of the coordinate system into which the array is mapped, or else those of the first."""
    match image["datasets"][0].get("coordinateTransformations"):
        case [{"output": {"name": name} | name}, *_]:
            pass
        case _:
            name = None
    systems = image["coordinateSystems"] if list_of(of_type(dict), 1)(image["coordinateSystems"]) else [{}]
    return next((system for system in systems if system.get("name") == name), systems[0]).get("axes")


def _flattened(changes: Any) -> list[Any]:
    """List the transformations one after another, with those of any sequence in its place."""
    match changes:
        case list():
            return [each for change in changes for each in _flattened(change)]
        case {"type": "sequence", "transformations": inner}:
            return _flattened(inner)
    return [] if changes is None else [changes]


def _is_usable(change: Any, count: int) -> bool:
    is_plain = table_of(scale=list_of(is_scale, count, count), translation=list_of(is_position, count, count))
    return is_plain(change) and bool(change.keys() & {"scale", "translation"} or change.get("type") == "identity")


def _step(changes: list[Attrs], axis: int, unit: str | None) -> Attrs:
    scale = 1.0
    start = 0.0
    for change in changes:
        factor = change["scale"][axis] if "scale" in change else 1
        scale = scale * factor
        start = start * factor + (change["translation"][axis] if "translation" in change else 0)
    return {"scale": scale, "translation": start, "unit": unit} if (scale, start, unit) != (1, 0, None) else {}
