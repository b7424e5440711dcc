"""These functions compare a scan's present files and settings with the record of its restoration."""

from pathlib import Path
from typing import Any

from scanmend.archive.pairing import PlannedScan
from scanmend.archive.tree import COMPANION
from scanmend.engine.software import agents
from scanmend.errors import InputError
from scanmend.graphs.declare.description import matches
from scanmend.io.storage.location import Location
from scanmend.restoration.fixity import sha256
from scanmend.restoration.record import Record

ROLE_WORDS = {"master": "the scan", "infrared": "the infrared", "protect": "the protection mask", "model": "the model"}
ROLE_WORDS |= {"guide": "the guide", "donor": "the donor", "copies": "the corrections", "detector": "the detector"}


def other_settings(scan: PlannedScan, record: Record, redo: bool) -> str | None:
    """Return how the scan's settings differ from the recorded ones, or None if they do not."""
    if not matches(record["pipeline"], scan.settings.pipeline.description):
        return "the pipeline changed"
    if roles := sorted(record["inputs"].keys() ^ comparable_inputs(scan, record).keys()):
        return f"{ROLE_WORDS.get(roles[0], 'the mask')} changed"
    if record["settings"] != scan.request.settings():
        return "the settings changed"
    if redo and any(record["agents"].get(key) != agents()[key] for key in ("scanmend", "scanmend_source_sha256")):
        return f"another version of scanmend made it ({record['agents'].get('scanmend')})"
    return None


def other_contents(record: Record, inputs: dict[str, Any]) -> str | None:
    """Return which input no longer has its recorded checksum, or None if all do."""
    roles = [role for role, facts in record["inputs"].items() if facts["sha256"] != inputs.get(role, {}).get("sha256")]
    return f"{ROLE_WORDS.get(roles[0], 'the mask')} changed" if roles else None


def comparable_inputs(scan: PlannedScan, record: Record) -> dict[str, Location]:
    """Return the scan's input files, without any that the release which wrote the record would not have used.

    Version 0.1.0 did not take NAME_IR.tif for infrared, and an upgrade alone must not cause a scan to be redone.
    """
    paths = scan.request.inputs()
    unknown_then = "infrared" in paths and not COMPANION.fullmatch(paths["infrared"].name)
    if unknown_then and record["agents"].get("scanmend") == "0.1.0":
        del paths["infrared"]
    return paths


def check_same_master(target: Path, recorded: dict[str, str], present: dict[str, str]) -> None:
    """Refuse to replace an output that was made from a different master.

    A master is still the same one if it changed in place, or if it moved without changing.
    """
    old, new = Location.of(recorded["path"]), Location.of(present["path"])
    if recorded["sha256"] == present["sha256"] or old == new:
        return
    if old.is_local and Path(old).exists() and Path(old).parent.samefile(Path(new).parent):  # noqa: SIM102
        # It is this file under another name, or a neighbour whose output gets another name in this same run.
        if Path(old).samefile(new) or sha256(old) == recorded["sha256"]:
            return
    raise InputError(f"{target} is the restoration of another master, {old}; move it away with its record")
