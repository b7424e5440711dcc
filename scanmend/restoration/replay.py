"""Repeating the restoration that a record describes."""

from pathlib import Path

from scanmend.errors import InputError
from scanmend.graphs.description import build, describe
from scanmend.graphs.named import get_pipeline
from scanmend.graphs.pipeline import Pipeline
from scanmend.io.formats import read_picture
from scanmend.io.mask import open_mask, transparent
from scanmend.io.scan import as_scan
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.opening import Opened
from scanmend.restoration.record import Record


def recorded_pipeline(record: Record, given: str | None) -> Pipeline:
    """A record never runs code, so a pipeline with stages of the user's own must be `given`."""
    described = record["pipeline"]
    if given is not None:
        if describe(pipeline := get_pipeline(given)) != described:
            raise InputError(f"the pipeline {given} is not the recorded one: its stages or their code differ")
        return pipeline
    if own := [stage.get("stage") for stage in described["stages"] if "code_sha256" in stage]:
        raise InputError(f"the record has a stage of your own, {own[0]}; give its pipeline as --pipeline FILE.py:NAME")
    return build(described["stages"], described["tile"])


def recorded_files(record: Record, folder: Path, moved: dict[str, str | None]) -> dict[str, str]:
    """The master, the mask and any exclusion mask, once they are found to be what was recorded."""
    facts = {role: record["inputs"][role] for role in ("master", "exclude") if role in record["inputs"]}
    paths = {role: moved.get(role) or each["path"] for role, each in facts.items()}
    facts["mask"], paths["mask"] = record["outputs"]["mask"], str(folder / record["outputs"]["mask"]["path"])
    for role, path in paths.items():
        if input_facts(path)["sha256"] != facts[role]["sha256"]:
            raise InputError(f"{path} is not the recorded {role}: its SHA-256 differs")
    return paths


def open_recorded(record: Record, files: dict[str, str]) -> Opened:
    settings, page = record["settings"], record["damage"].get("page")
    picture = read_picture(files["master"], page)
    if settings["mask_alpha"]:
        _, picture = transparent(files["master"], picture)
    exclude = open_mask(files["exclude"]) if "exclude" in files else None
    keywords = {"seed": settings["seed"], "exclude": exclude, "soft_mask": settings["soft_mask"], "nan_is_damage": True}
    mask = open_mask(files["mask"], soft=settings["soft_mask"])
    return Opened(as_scan(files["master"], picture), mask, keywords, page)
