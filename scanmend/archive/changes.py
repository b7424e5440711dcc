"""These functions compare a scan's present files and settings with the record of its restoration."""

from pathlib import Path
from typing import Any

from scanmend.archive.job_pipeline import is_of_first_release
from scanmend.archive.pairing import PlannedScan
from scanmend.archive.tree import COMPANION
from scanmend.engine.software import agents
from scanmend.errors import InputError
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.restoration.fixity import input_facts, sha256, stamp
from scanmend.restoration.record import Record
from scanmend.restoration.request import Detection, Request

ROLE_WORDS = {"master": "the scan", "infrared": "the infrared", "protect": "the protection mask", "model": "the model"}
ROLE_WORDS |= {"guide": "the guide", "donor": "the donor", "copies": "the corrections", "detector": "the detector"}
ROLE_WORDS |= {"exact_mask": "the corrections", "exclude": "the corrections", "stains": "the mask of stains"}


def other_settings(scan: PlannedScan, record: Record, redo: bool) -> str | None:
    """Return how the scan's settings differ from the recorded ones, or None if they do not."""
    if not scan.settings.pipeline.made(record):
        return "the pipeline changed"
    if roles := sorted(record["inputs"].keys() ^ comparable_inputs(scan, record).keys()):
        return f"{ROLE_WORDS.get(roles[0], 'the mask')} changed"
    recorded = record["settings"]
    if scan.request.compression:  # the output may have it although nobody had asked for it
        recorded = recorded | {"compression": record.get("compression", "deflate")}
    if chosen_settings(recorded) != chosen_settings(scan.request.settings()):
        return "the settings changed"
    if redo and any(record["agents"].get(key) != agents()[key] for key in ("scanmend", "scanmend_source_sha256")):
        return f"another version of scanmend made it ({record['agents'].get('scanmend')})"
    return None


def chosen_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Leave out each setting that has its default, so that one which a later version adds changes nothing."""
    chosen = {key: value for key, value in settings.items() if value != getattr(Request, key, None)}
    if isinstance(detect := chosen.get("detect"), dict):
        chosen["detect"] = {key: value for key, value in detect.items() if value != getattr(Detection, key, None)}
    return chosen


def has_same_stamps(scan: PlannedScan, record: Record) -> bool:
    """Return whether the inputs' paths, sizes, times and manifests show that they are the recorded ones."""
    for role, path in comparable_inputs(scan, record).items():
        facts = record["inputs"][role]
        if (facts["path"], facts["stamp"]) != (path.path, stamp(path)):
            return False
        if role in scan.listings and facts.get("manifest") != scan.listings[role].digest():
            return False
    return True


def checked_facts(scan: PlannedScan, role: str) -> dict[str, Any]:
    """Hash an input for its record, and refuse it if it fails the manifests of its bag."""
    path = scan.request.inputs()[role]
    facts = input_facts(path)
    if Path(path).is_dir():  # a store's stamp is a digest, which cannot be taken apart as a file's can
        facts["written"] = files.stamp(Path(path), movable=True)
    if listing := scan.listings.get(role):
        listing.check(Path(path), facts["sha256"])
        facts["manifest"] = listing.digest()
    return facts


def written(facts: dict[str, Any]) -> str:
    """Return the size and modification time of a recorded input, as a movable stamp has them."""
    return str(facts.get("written") or " ".join(facts["stamp"].split()[:2]))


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
    if unknown_then and is_of_first_release(record):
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
