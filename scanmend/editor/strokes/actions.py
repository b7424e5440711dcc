"""An action is one step of the user's work, such as a stroke or an undo. docs/editor.md lists the JSON fields."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from scanmend.arrays import Floats
from scanmend.editor.strokes.shapes import Brush, Lasso, Runs, Shape
from scanmend.errors import InputError
from scanmend.rect import Rect
from scanmend.stages.detect.detector import SENSITIVITIES

MOST_POINTS = 50_000
LARGEST_RADIUS = 5_000
LARGEST_COORDINATE = 2**32
LARGEST_SEED = 2**53
KINDS = ("brush", "lasso", "trace", "drop", "detect", "pipeline", "seed", "undo", "redo")
Entry = dict[str, Any]


class Ink(IntEnum):
    """The ink says what the last stroke over a pixel did to it. Where it is 0, the given or detected mask decides."""

    MARK = 1
    ERASE = 2
    PROTECT = 3
    COPY = 4  # damage, with a place to copy it from
    STAIN = 5  # these two leave the damage as it is, since a pixel may be both damaged and stained
    UNSTAIN = 6


@dataclass(frozen=True, eq=False)
class Action:
    kind: str
    fields: Entry  # the checked JSON fields, except those that became the shape
    shape: Shape | None = None
    ink: Ink = Ink.ERASE
    offset: tuple[int, int] = (0, 0)  # for a copy, the step in y and x from a pixel to its source


def parse(entry: Any, whole: Rect) -> Action:
    """Check an action's JSON object against a scan of the size `whole`, and return it as an Action."""
    if not isinstance(entry, dict):
        raise InputError("an action must be a JSON object")
    kind = one_of(entry, "do", KINDS)
    fields = {name: text(entry, name) for name in ("id", "joins") if name in entry}
    if kind in ("brush", "lasso"):
        points = points_of(entry)
        ink = Ink[one_of(entry, "ink", [each.name.lower() for each in Ink]).upper()]
        shape = Lasso(points) if kind == "lasso" else Brush(points, number(entry, "radius", 0.5, LARGEST_RADIUS))
        return Action(kind, fields, shape, ink, _offset(entry, whole) if ink is Ink.COPY else (0, 0))
    if kind == "trace":
        return Action(kind, fields, _runs(entry, whole), Ink.MARK)
    if kind == "detect" and "levels" in entry:
        fields |= {"sensitivity": sensitivity_of(entry), "levels": _mask_name(entry, "levels", "levels")}
        return Action(kind, fields | {"dropped": _runs(entry, whole)})
    if kind == "drop":
        fields |= {"y": integer(entry, "y", 0, whole.bottom - 1), "x": integer(entry, "x", 0, whole.right - 1)}
        ink = Ink[one_of({"ink": "erase"} | entry, "ink", ("erase", "unstain")).upper()]
        return Action(kind, fields, _runs(entry, whole), ink)
    if kind == "detect":
        fields |= {"sensitivity": number(entry, "sensitivity", 0, 1), "file": _mask_name(entry, "file", "detected")}
    elif kind == "pipeline":
        fields["name"] = text(entry, "name")
    elif kind == "seed":
        fields["seed"] = integer(entry, "seed", 0, LARGEST_SEED)
    return Action(kind, fields, _runs(entry, whole) if kind == "detect" else None)


def one_of(entry: Entry, name: str, choices: Collection[str]) -> str:
    if not isinstance(value := entry.get(name), str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}")
    return value


def text(entry: Entry, name: str) -> Any:
    if not isinstance(value := entry.get(name), str) or len(value) > 4096:
        raise InputError(f"{name} must be a text of at most 4096 letters")
    return value


def number(entry: Entry, name: str, least: float, most: float) -> Any:
    value: Any = entry.get(name)
    if type(value) not in (int, float) or not least <= value <= most:
        raise InputError(f"{name} must be a number from {least} to {most}")
    return value


def integer(entry: Entry, name: str, least: int, most: int) -> Any:
    if type(value := entry.get(name)) is not int or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}")
    return value


def points_of(entry: Entry) -> Floats:
    points = entry.get("points")
    if not _is_table(points, 2, (int, float)) or not 0 < len(entry["points"]) <= MOST_POINTS:
        raise InputError(f"points must be a list of 1 to {MOST_POINTS:,} pairs of x and y")
    return np.array(points, float)


def sensitivity_of(entry: Entry) -> Any:
    if number(entry, "sensitivity", 0, 1) not in SENSITIVITIES:
        raise InputError("sensitivity must be a whole number of hundredths")
    return entry["sensitivity"]


def _mask_name(entry: Entry, name: str, prefix: str) -> Any:
    if not re.fullmatch(rf"{prefix}-[0-9a-f]+\.(png|zarr)", text(entry, name)):
        raise InputError(f"{name} must be the name of a detected mask")
    return entry[name]


def _offset(entry: Entry, whole: Rect) -> tuple[int, int]:
    if not _is_table([entry.get("offset")], 2, (int,)) or not any(entry["offset"]):
        raise InputError("offset must be a pair of whole numbers, x and y, that are not both 0")
    x, y = entry["offset"]
    return max(-whole.bottom, min(y, whole.bottom)), max(-whole.right, min(x, whole.right))


def _runs(entry: Entry, whole: Rect) -> Runs:
    if _is_table(entry.get("runs", []), 3, (int,)):
        runs = np.array(entry.get("runs", []), np.int64).reshape(-1, 3)
        if (runs >= (0, 0, 1)).all() and ((runs[:, 0] < whole.bottom) & (runs[:, 1:].sum(axis=1) <= whole.right)).all():
            return Runs(runs)
    raise InputError("runs must be a list of y, x and length, all inside the scan")


def _is_table(rows: Any, width: int, types: tuple[type, ...]) -> bool:
    return isinstance(rows, list) and all(
        isinstance(row, list)
        and len(row) == width
        and all(type(v) in types and abs(v) <= LARGEST_COORDINATE for v in row)
        for row in rows
    )
