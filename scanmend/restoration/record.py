"""The JSON record beside an output. docs/archive.md describes its fields."""

import dataclasses
import functools
import json
import platform
import uuid
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from scanmend.errors import InputError, first_line
from scanmend.graphs.identity import package_digest
from scanmend.graphs.repairs import largest_repairs
from scanmend.io.staging import staged
from scanmend.restoration.fixity import output_facts
from scanmend.restoration.opening import Opened
from scanmend.restoration.order import Order

FORMAT, FORMAT_VERSION = "scanmend record", 1
SUFFIX = ".record.json"
LIBRARIES = ("numpy", "numba", "llvmlite", "scipy", "dask", "zarr", "tifffile", "imagecodecs", "pyvips", "pillow")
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


def make_record(
    order: Order,
    opened: Opened,
    layers: xr.Dataset,
    *,
    pipeline: dict[str, Any],
    inputs: dict[str, Any],
    outputs: dict[str, Path],
    started: str,
    warnings: list[str],
) -> Record:
    """`pipeline` is a description of one, and `inputs` has the facts of each, taken before it was read."""
    repairs, detector = largest_repairs(opened.mask.data, REPAIRS, REPAIRS_APART), opened.detector
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "event": {
            "identifier": str(uuid.uuid4()),
            "type": "modification",
            "detail": "The pixels marked in the mask were filled by inpainting, in a copy of the master.",
            "started": started,
            "ended": now(),
            "outcome": "warning" if warnings else "success",
            "warnings": list(dict.fromkeys(warnings)),
        },
        "agents": agents(),
        "inputs": inputs,
        "outputs": {role: output_facts(path) for role, path in outputs.items()},
        "settings": order.settings(),
        "detector": detector and {"stage": type(detector).__name__, **dataclasses.asdict(detector)},
        "pipeline": pipeline,
        "damage": {
            "page": opened.page,
            "width": opened.scan.sizes["x"],
            "height": opened.scan.sizes["y"],
            "pixels": layers.damaged_pixels,
            "largest": [{"x": repair.x, "y": repair.y} for repair in repairs],
        },
    }


@functools.cache
def agents() -> dict[str, str]:
    from llvmlite.binding import get_host_cpu_name

    return {
        "scanmend": version("scanmend"),
        "scanmend_source_sha256": package_digest().hex(),
        "python": platform.python_version(),
        **{name: version(name) for name in LIBRARIES},
        "system": platform.system(),
        "processor": f"{platform.machine()} {get_host_cpu_name()}",
    }


def write_record(record: Record, path: Path) -> None:
    with staged(path) as draft:
        # A name that is not valid Unicode comes out as JSON's own escape.
        text = json.dumps(record, indent=2, ensure_ascii=False) + "\n"
        draft.write_bytes(text.encode(errors="backslashreplace"))


def read_record(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {first_line(error)}") from error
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
        if name in ("", "..") or Path(name).name != name:
            return str(role)
    return None
