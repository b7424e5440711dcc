"""A review holds what a person decided about a master in the editor, and the next archive run acts on it.

Corrections belong to the master's content, whatever its name. An approval belongs to one result, and is kept as a
digest of all that decides that result's pixels. So no run has to end an approval: another result has another digest.
"""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scanmend.archive.changes import chosen_settings
from scanmend.archive.job_pipeline import JobPipeline, job_note
from scanmend.archive.pairing import PlannedScan
from scanmend.engine.software import agents
from scanmend.graphs.declare.named import NAMED
from scanmend.io.formats.writing import is_lossless
from scanmend.io.storage.location import Location
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.record import Record
from scanmend.restoration.request import Request

# These are the fields of a request that make the job's mask, which corrections replace.
MAKE_THE_MASK = {"given_mask", "infrared", "model", "detector", "detect", "grow", "invert_mask"}
MAKE_THE_MASK |= {"mask_color", "mask_tolerance", "mask_page", "mask_layer"}
# These are a review's fields for the roles of a request.
CORRECTIONS = {"exact_mask": "mask", "stains": "stains", "exclude": "protected", "copies": "copies"}
CHANGE_NO_PIXEL = ("pyramid", "xmp_history", "compression")


@dataclass(frozen=True, kw_only=True)
class Review:
    folder: Path  # which holds it, with the strokes and the corrected masks
    output: str = ""  # of the scan on which it was last saved
    time: str = ""
    written: str = ""  # the master's size and time, by which a renamed one is found without hashing every file
    strokes: str = ""  # a digest of the editor's actions
    approvals: dict[str, str] = field(default_factory=dict)  # the time of each, by the digest of its result
    # There are no corrections if `mask` is None. Where `stains`, `pipeline` or `seed` is None, the job's is used.
    mask: str | None = None
    stains: str | None = None  # empty if all were erased
    protected: str | None = None
    copies: str | None = None
    pipeline: str | None = None
    seed: int | None = None
    page: int | None = None
    soft_mask: bool = False
    mask_alpha: bool = False

    def files(self) -> dict[str, Location]:
        """Return the files of the corrections, by their role in a request."""
        names = {role: getattr(self, key) for role, key in CORRECTIONS.items()}
        return {role: Location.of(self.folder / name) for role, name in names.items() if name}

    def settings(self, job_seed: int) -> dict[str, Any]:
        """Return the settings of a request with which the corrections are used."""
        seed = job_seed if self.seed is None else self.seed
        return {"page": self.page, "seed": seed, "soft_mask": self.soft_mask, "mask_alpha": self.mask_alpha}

    def note(self, record: Record) -> dict[str, Any] | None:
        """Return what a restoration's record says of this review, or None if it has nothing to say."""
        approved = self.approvals.get(result_digest(record)) if self.approvals else None
        if not approved and not is_corrected(record):
            return None
        return {"time": approved or self.time, "approved": bool(approved), "corrected": is_corrected(record)}


def is_corrected(record: Record) -> bool:
    return "exact_mask" in record["inputs"]


def has_corrected_stains(record: Record) -> bool:
    return "stains" in _overridden(record)


def replaced_by_corrections(*, with_stains: bool) -> set[str]:
    """Name the inputs and settings of an earlier restoration that corrections take the place of."""
    return {*MAKE_THE_MASK, *CORRECTIONS} - (set() if with_stains else {"stains"})


def review_state(record: Record) -> str:
    """Return "approved", "corrected", "approved, corrected" or "" for a record that a run has brought up to date."""
    note = record["event"].get("review")
    facts = {"approved": isinstance(note, dict) and note.get("approved"), "corrected": is_corrected(record)}
    return ", ".join(word for word, holds in facts.items() if holds)


def corrected(scan: PlannedScan, review: Review) -> PlannedScan:
    """Return the scan with the review's corrections in place of the job's masks, seed and pipeline."""
    if review.mask is None:
        return scan
    request = scan.request
    settings = scan.settings
    overridden: dict[str, Any] = {"page": request.page, "seed": request.seed}
    if review.pipeline:
        overridden["pipeline"] = {"given": settings.pipeline.given, "description": settings.pipeline.description}
        settings = dataclasses.replace(settings, pipeline=JobPipeline.named(review.pipeline))
    fields: dict[str, Any] = {name: getattr(Request, name) for name in MAKE_THE_MASK}
    if review.stains is not None:
        overridden["stains"] = request.stains is not None
        fields["stains"] = None
    fields |= review.files() | review.settings(request.seed)
    request = dataclasses.replace(request, **fields, mask_channel=request.own_channel())
    return scan._replace(request=request, settings=settings, overridden=overridden)


def of_job(record: Record, key: str) -> Any:
    """Return the job's page or seed at the last run, which corrections may have overridden."""
    return _overridden(record).get(key, record["settings"].get(key))


def pipeline_of_job(record: Record, own: JobPipeline | None = None) -> dict[str, Any]:
    """Describe the job's pipeline at the last run, as this version has it. `own` is one that the user has named."""
    if job := _overridden(record).get("pipeline"):
        record = record | {"pipeline": job["description"], "event": {"job": {"pipeline": job["given"]}}}
    if tuned := job_note(record).get("description"):
        return dict(tuned)
    known = [*filter(None, [own]), *map(JobPipeline.named, NAMED)]
    return next((each.description for each in known if each.made(record)), record["pipeline"])


def next_record(
    record: Record, review: Review, protect: dict[str, Any] | None, own: JobPipeline | None = None
) -> Record:
    """Foresee all that decides the result after the next run, if the job stays as it is. The editor shows that result.

    `protect` has the facts of the scan's present protection mask.
    """
    replaced = {"protect", *(replaced_by_corrections(with_stains=review.stains is not None) if review.mask else ())}
    inputs = {role: facts for role, facts in record["inputs"].items() if role not in replaced}
    inputs |= {role: input_facts(path) for role, path in review.files().items()}
    planned = record | {"inputs": inputs | ({"protect": protect} if protect else {})}
    if review.mask:
        settings = {key: value for key, value in record["settings"].items() if key not in replaced}
        settings |= review.settings(of_job(record, "seed")) | {"mask_channel": record["damage"].get("mask_channel")}
        planned |= {"settings": settings, "detector": None}
    chosen = JobPipeline.named(review.pipeline) if review.pipeline else None
    has_same_pipeline = chosen.made(record) if chosen else "pipeline" not in _overridden(record)
    if has_same_pipeline and result_digest(planned) == result_digest(record):
        return record
    return planned | {"pipeline": chosen.description if chosen else pipeline_of_job(record, own), "agents": agents()}


def result_digest(record: Record) -> str:
    """Hash all that decides a restoration's pixels. Its name does not, and nor does its format unless that is lossy."""
    settings = {key: value for key, value in chosen_settings(record["settings"]).items() if key not in CHANGE_NO_PIXEL}
    decisive = [
        {role: facts["sha256"] for role, facts in record["inputs"].items()},
        settings,
        record["pipeline"],
        record.get("detector"),
        [record["agents"].get(key) for key in ("scanmend", "scanmend_source_sha256")],
        is_lossless(record["outputs"]["output"]["path"]),
    ]
    return hashlib.sha256(json.dumps(decisive, sort_keys=True).encode()).hexdigest()


def _overridden(record: Record) -> dict[str, Any]:
    return dict(job_note(record).get("overridden", {}))
