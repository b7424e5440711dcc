"""This module makes and reads the JSON record beside an output. docs/archive.md describes its fields."""

import json
import uuid
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from scanmend.engine import software, workers
from scanmend.errors import InputError
from scanmend.io.formats.reading import reading
from scanmend.io.metadata.limits import beyond_limits
from scanmend.io.storage.location import Location
from scanmend.restoration import attention
from scanmend.restoration.fixity import input_facts, output_facts
from scanmend.restoration.planning import PlanSummary
from scanmend.restoration.repairs import largest_repairs
from scanmend.restoration.request import REFERENCE_PAGES, Request
from scanmend.stages.detect import download

FORMAT = "scanmend record"
FORMAT_VERSION = 1
SUFFIX = ".record.json"
LARGEST = 2**27  # bytes
REPAIRS = 4  # of the largest, whose places a record gives
REPAIRS_APART = 96  # pixels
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


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """This holds all that decides a result, for the record and the resume key. It is taken before any input is read."""

    started: str
    inputs: dict[str, Any]  # the facts of each file, by its role
    settings: dict[str, Any]
    xmp_history: bool
    mask_channel: str | int | None
    pipeline: dict[str, Any]
    agents: list[dict[str, str]]

    @classmethod
    def of(cls, request: Request, pipeline: dict[str, Any], facts: dict[str, Any] | None, *, hashed: bool) -> Self:
        return cls(
            started=now(),
            inputs=facts or {role: input_facts(path, hashed=hashed) for role, path in request.inputs().items()},
            settings=request.settings(),
            xmp_history=request.xmp_history,
            mask_channel=request.own_channel(),
            pipeline=pipeline,
            agents=workers.working_agents(),
        )

    def resume_key(self) -> str:
        """Return a text that is equal for two runs only if one may keep the other's finished chunks."""
        contents = {role: each.get("sha256") or [each["path"], each["stamp"]] for role, each in self.inputs.items()}
        agents = self.agents or [software.agents()]  # a cluster may have no workers yet
        processors = sorted({each["processor"] for each in agents})
        has_encoder = bool(self.settings["detect"]) and "detector" not in self.inputs and download.is_available()
        return json.dumps([software.signature(), processors, self.pipeline, contents, self.settings, has_encoder])


def make_record(
    provenance: Provenance,
    summary: PlanSummary,
    outputs: dict[str, tuple[str, Path]],
    warnings: list[str],
    event: dict[str, Any],
) -> Record:
    """Make a record. `outputs` has the final name and the present place of each file, and `event` further fields."""
    record: Record = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "event": _event(provenance.started, summary, warnings) | event,
        "agents": workers.merged(provenance.agents + workers.working_agents()),
        "inputs": provenance.inputs,
        "outputs": {role: output_facts(*each) for role, each in outputs.items()},
        "settings": provenance.settings,
        "xmp_history": provenance.xmp_history,
        "detector": summary.detector,
        "pipeline": provenance.pipeline,
        "damage": _damage(summary, provenance.mask_channel),
    }
    record["event"]["attention"] = attention.assess(record, summary.census)
    return record


def _event(started: str, summary: PlanSummary, warnings: list[str]) -> dict[str, Any]:
    warnings = [each for each in warnings if not attention.NOTHING_TO_FILL.search(each)]  # a clean scan is a success
    return {
        "identifier": str(uuid.uuid4()),
        "type": "modification",
        "detail": _detail(summary),
        "read_under_mask": summary.reads_damage or summary.stained_pixels is not None,
        "started": started,
        "ended": now(),
        "outcome": "warning" if warnings else "success",
        "warnings": list(dict.fromkeys(warnings)),
    }


def _detail(summary: PlanSummary) -> str:
    done = "corrected from their own values, which were read" if summary.reads_damage else "filled by inpainting"
    stains = " The stains were lifted first, and for that the values under their mask were read."
    return f"The pixels marked in the mask were {done}, in a copy of the master.{stains * bool(summary.stained_pixels)}"


def _damage(summary: PlanSummary, mask_channel: str | int | None) -> dict[str, Any]:
    masks = [mask.data for mask in (summary.mask, summary.stains) if mask is not None]
    repairs = largest_repairs(masks, REPAIRS, REPAIRS_APART)
    damage: dict[str, Any] = {
        "page": summary.page,
        "width": summary.scan.sizes["x"],
        "height": summary.scan.sizes["y"],
        "pixels": summary.totals.damaged_pixels,
        "largest": [{"x": repair.x, "y": repair.y} for repair in repairs],
    }
    if summary.stained_pixels is not None:
        damage["stained_pixels"] = summary.stained_pixels
    if summary.reads_damage:
        damage["filled"] = False
    if summary.place:
        damage |= {"frames": summary.frames, "place": summary.place}
    if mask_channel is not None:
        damage["mask_channel"] = str(mask_channel)
    return damage


def write_record(record: Record, path: Path) -> None:
    """Write a record into a work folder. A name that is not valid Unicode comes out as JSON's own escape."""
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
    if cause := beyond_limits(record):
        raise InputError(f"the record {path} is damaged: {cause}")
    if record.get("version") != FORMAT_VERSION:
        raise InputError(f"{path} is a record of version {record.get('version')!r}, which needs a newer scanmend")
    if fault := _fault(record):
        raise InputError(f"the record {path} is damaged: its {fault} is missing or wrong")
    return record


def _fault(record: Record) -> str | None:
    """Name the first field of a record that is missing or wrong."""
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
    for name in ("warnings", "attention"):
        lines = record["event"].get(name, [])
        if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
            return f"event.{name}"
    places = record["damage"]["largest"]
    if not all(isinstance(place, dict) and all(type(place.get(axis)) is int for axis in "yx") for place in places):
        return "damage.largest"
    for name, value, kind in (
        ("damage.page", record["damage"].get("page"), int),
        ("settings.compression", record["settings"].get("compression"), str),
        ("damage.place", record["damage"].get("place"), dict),
        ("damage.mask_channel", record["damage"].get("mask_channel"), str),
        *((f"settings.{name}", record["settings"].get(name), int) for name in REFERENCE_PAGES),
        ("detector", record.get("detector"), dict),
    ):
        if value is not None and not isinstance(value, kind):
            return name
    damage = record["damage"]
    counts = {name: damage.get(name, 1) for name in ("pixels", "width", "height", "frames", "stained_pixels")}
    counts |= {f"place.{axis}": index for axis, index in (damage.get("place") or {}).items()}
    return next(
        (f"damage.{name}" for name, count in counts.items() if type(count) is not int or not 0 <= count < 2**63), None
    )
