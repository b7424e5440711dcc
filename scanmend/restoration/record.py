"""The JSON record beside an output. docs/archive.md describes its fields."""

import json
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scanmend.errors import InputError
from scanmend.io.formats.reading import reading
from scanmend.io.storage.location import Location
from scanmend.restoration.fixity import output_facts
from scanmend.restoration.opening import OpenedScan
from scanmend.restoration.repairs import largest_repairs
from scanmend.restoration.request import REFERENCE_PAGES, Request

FORMAT, FORMAT_VERSION = "scanmend record", 1
SUFFIX = ".record.json"
LARGEST = 2**27  # bytes
REPAIRS, REPAIRS_APART = 4, 96
Record = dict[str, Any]
# What a record must have to be read, with the type of each.
FIELDS: dict[str, dict[str, type]] = {
    "event": {"identifier": str, "ended": str, "warnings": list},
    "inputs": {"master": dict},
    "outputs": {"output": dict, "mask": dict},
    "settings": {"seed": int, "soft_mask": bool, "mask_alpha": bool, "pyramid": bool},
    "pipeline": {"tile": int, "stages": list},
    "damage": {"pixels": int, "width": int, "height": int, "largest": list},
    "agents": {},
}


def record_path(output: Path) -> Path:
    return output.with_name(output.name + SUFFIX)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def make_event(started: str, warnings: list[str]) -> dict[str, Any]:
    return {
        "identifier": str(uuid.uuid4()),
        "type": "modification",
        "detail": "The pixels marked in the mask were filled by inpainting, in a copy of the master.",
        "started": started,
        "ended": now(),
        "outcome": "warning" if warnings else "success",
        "warnings": list(dict.fromkeys(warnings)),
    }


def make_record(
    request: Request,
    opened: OpenedScan,
    sizes: dict[str, int],
    layers: xr.Dataset,
    *,
    event: dict[str, Any],
    agents: dict[str, str],
    pipeline: dict[str, Any],
    inputs: dict[str, Any],
    outputs: dict[str, tuple[str, Path]],
) -> Record:
    """`inputs` has the facts of each from before it was read, and `outputs` the final name and the place of each.

    Of a stack with these `sizes`, `opened` is the frame with the most damage.
    """
    repairs, detector = largest_repairs(opened.mask.data, REPAIRS, REPAIRS_APART), opened.detector
    parameters = {key: value for key, value in vars(detector).items() if key != "model"} if detector else {}
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "event": event,
        "agents": agents,
        "inputs": inputs,
        "outputs": {role: output_facts(*each) for role, each in outputs.items()},
        "settings": request.settings(),
        "xmp_history": request.xmp_history,
        "detector": detector and {"stage": type(detector).__name__, **parameters},
        "pipeline": pipeline,
        "damage": {
            "page": opened.page,
            "width": opened.scan.sizes["x"],
            "height": opened.scan.sizes["y"],
            "pixels": layers.damaged_pixels,
            "largest": [{"x": repair.x, "y": repair.y} for repair in repairs],
        }
        | ({"frames": layers.frames, "place": place_of(opened, sizes)} if sizes else {})
        | ({} if request.own_channel() is None else {"mask_channel": str(request.own_channel())}),
    }


def place_of(frame: OpenedScan, sizes: dict[str, int]) -> dict[str, int]:
    """Along each axis of its stack, from 0."""
    return dict(zip(sizes, map(int, np.unravel_index((frame.page or 1) - 1, list(sizes.values()))), strict=True))


def write_record(record: Record, path: Path) -> None:
    """Into a work folder. A name that is not valid Unicode comes out as JSON's own escape."""
    path.write_bytes((json.dumps(record, indent=2, ensure_ascii=False) + "\n").encode(errors="backslashreplace"))


def read_record(path: Path) -> Record:
    with reading(Location.of(path)), path.open("rb") as file:
        data = file.read(LARGEST)
    try:
        record = json.loads(data)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not a scanmend record")
    if record.get("version") != FORMAT_VERSION:
        raise InputError(f"{path} is a record of version {record.get('version')!r}, which needs a newer scanmend")
    if fault := _fault(record):
        raise InputError(f"the record {path} is damaged: its {fault} is missing or wrong")
    return record


def _fault(record: Record) -> str | None:
    for part, fields in FIELDS.items():
        if not isinstance(record.get(part), dict):
            return part
        for name, kind in fields.items():
            if not isinstance(record[part].get(name), kind):
                return f"{part}.{name}"
    for role, facts in (record["inputs"] | record["outputs"]).items():
        if not isinstance(facts, dict) or not all(isinstance(facts.get(k), str) for k in ("path", "sha256", "stamp")):
            return str(role)
    # These become file names, and must not lead out of their folders.
    names = {role: facts["path"] for role, facts in record["outputs"].items()}
    for role, name in (names | {"event.identifier": record["event"]["identifier"]}).items():
        if name in ("", "..") or Path(name).name != name or "\0" in name:
            return str(role)
    if not all(isinstance(stage, dict) and "stage" in stage for stage in record["pipeline"]["stages"]):
        return "pipeline.stages"
    places = record["damage"]["largest"]
    if not all(isinstance(place, dict) and all(type(place.get(axis)) is int for axis in "yx") for place in places):
        return "damage.largest"
    for name, value, kind in (
        ("damage.page", record["damage"].get("page"), int),
        ("damage.place", record["damage"].get("place"), dict),
        ("damage.mask_channel", record["damage"].get("mask_channel"), str),
        *((f"settings.{name}", record["settings"].get(name), int) for name in REFERENCE_PAGES),
        ("detector", record.get("detector"), dict),
    ):
        if value is not None and not isinstance(value, kind):
            return name
    return None
