"""This module repeats the restoration that a record describes."""

from pathlib import Path

from scanmend.engine import workers
from scanmend.errors import InputError, warn
from scanmend.graphs.declare.description import build, describe, matches
from scanmend.graphs.declare.named import get_pipeline
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.io.formats.writing import is_tiff
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.restoration.fixity import input_facts, sha256
from scanmend.restoration.record import SUFFIX, Record, read_record
from scanmend.restoration.request import REFERENCE_PAGES, REFERENCES, Request
from scanmend.restoration.restore import Output, restore_file


def replay(path: Location, output: Output, moved: dict[str, Location], pipeline: str | None) -> bool | None:
    """Restore again, and tell whether the output has the recorded SHA-256. One in another format gives None.

    `moved` has the new place, by its role, of any input that is no longer where the record says.
    """
    record = read_record(Path(path))
    recorded = record["outputs"]["output"]
    settings = record["settings"]
    chosen = _recorded_pipeline(record, pipeline)
    facts = {role: record["inputs"][role] for role in ("master", "exclude", *REFERENCES) if role in record["inputs"]}
    places = {role: moved.get(role) or Location.of(each["path"]) for role, each in facts.items()}
    for role in {"exclude", "copies"} & places.keys():
        places[role] = moved.get(role) or _moved_with(Path(path), places[role])
    for role, output_role in (("exact_mask", "mask"), ("stains", "stains")):
        if output_role in record["outputs"]:
            facts[role] = record["outputs"][output_role]
            places[role] = path.with_name(facts[role]["path"])
    others = [Location.of(each["path"]) for each in record["inputs"].values() if "://" not in each["path"]]
    check_output(output.location, [path, *places.values(), *others], overwrite=True)
    present = {role: input_facts(place) for role, place in places.items()}
    for role, place in places.items():
        if present[role]["sha256"] != facts[role]["sha256"]:
            raise InputError(f"{place} is not the recorded {role.removeprefix('exact_')}: its SHA-256 differs")
    _warn_of_other_agents(record)
    comparable = output.location.suffix == Path(recorded["path"]).suffix.lower()
    request = Request(
        **places,  # type: ignore[arg-type]
        **{name: settings[name] for name in ("seed", "soft_mask", "mask_alpha")},
        **{name: settings.get(name) for name in REFERENCE_PAGES},
        page=None if "frames" in record["damage"] else record["damage"].get("page"),
        mask_channel=record["damage"].get("mask_channel"),
        xmp_history=bool(record.get("xmp_history")),
        first_metadata="xmp_history" not in record,
        adapt_metadata="compression" in record or not comparable,
        pyramid=comparable and settings["pyramid"],
        compression=settings.get("compression") if is_tiff(output.location.name) else None,
    )
    restore_file(request, chosen, output, facts=present)
    return sha256(output.location) == recorded["sha256"] if comparable else None


def _moved_with(record: Path, recorded: Location) -> Location:
    """Find a file that the editor wrote, whose folder may have been moved or renamed together with the output."""
    if not recorded.is_local:
        return recorded
    file = Path(recorded)
    places = [file, record.parent / file.parent.name / file.name]
    places.append(record.with_name(record.name.removesuffix(SUFFIX) + ".edits") / file.name)
    if ".scanmend" in file.parts:  # the reviews of an archive
        places += [folder.joinpath(*file.parts[file.parts.index(".scanmend") :]) for folder in record.parents]
    return next((Location.of(place) for place in places if place.exists()), recorded)


def _recorded_pipeline(record: Record, given: str | None) -> Pipeline:
    """Rebuild the pipeline. A record never runs code, so one with stages of the user's own must be `given`."""
    described = record["pipeline"]
    if given is not None:
        pipeline = get_pipeline(given)
        if not matches(described, describe(pipeline)):
            raise InputError(f"the pipeline {given} is not the recorded one: its stages or their code differ")
        return pipeline
    if own := [stage.get("stage") for stage in described["stages"] if "code_sha256" in stage]:
        raise InputError(f"the record has a stage of your own, {own[0]}; give its pipeline as --pipeline FILE.py:NAME")
    return build(described["stages"], described["tile"])


def _warn_of_other_agents(record: Record) -> None:
    present = workers.merged(workers.working_agents())
    if others := [name for name, value in record["agents"].items() if present.get(name) != value]:
        named = (f"scanmend ({record['agents'][name]})" if name == "scanmend" else name for name in others)
        warn(f"the record was made with another {', '.join(named)}, so the fill may differ")
