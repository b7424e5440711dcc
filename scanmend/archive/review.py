"""A review holds what a person decided about a scan in the editor. The next archive run acts on it.

It is stored as `review.json` in a folder under `.scanmend/review`, beside the strokes and the corrected masks.
"""

import dataclasses
import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scanmend.archive.job_pipeline import JobPipeline
from scanmend.archive.pairing import PlannedScan
from scanmend.errors import InputError
from scanmend.graphs.declare.named import NAMED
from scanmend.io.storage.location import Location
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.record import Record
from scanmend.restoration.request import Request

FORMAT = "scanmend review"
FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Review:
    time: str
    approved: bool
    strokes: str  # a digest of the editor's actions at the time of the review
    master_sha256: str
    restoration: str  # the identifier of the restoration that was reviewed
    page: int | None
    soft_mask: bool
    mask_alpha: bool
    # These are the corrections. There are none if `mask` is None. Where `pipeline` or `seed` is None, the job's is
    # used.
    mask: str | None
    protected: str | None
    pipeline: str | None
    seed: int | None
    copies: str | None = None

    def note(self) -> dict[str, Any]:
        """Return the summary of this review that goes into the record."""
        return {"time": self.time, "approved": self.approved, "corrected": self.mask is not None}


def review_folder(root: Path, output: str) -> Path:
    return root / ".scanmend" / "review" / hashlib.sha256(os.fsencode(output)).hexdigest()[:24]


def strokes_folder(root: Path, output: str, master_sha256: str) -> Path:
    """Return the folder for a scan's strokes and corrected masks. Each version of a master has its own."""
    return review_folder(root, output) / hashlib.sha256(master_sha256.encode()).hexdigest()[:16]


def write_review(root: Path, output: str, review: Review) -> None:
    document = {"format": FORMAT, "version": FORMAT_VERSION, "output": output} | dataclasses.asdict(review)
    with staged(review_folder(root, output) / "review.json") as file:
        file.write_text(json.dumps(document, indent=2) + "\n", encoding="ascii")


def read_review(root: Path, output: str) -> Review | None:
    path = review_folder(root, output) / "review.json"
    try:
        document = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a scanmend review; move it away")
    if document.get("version") != FORMAT_VERSION:
        raise InputError(f"{path} is a review of version {document.get('version')!r}, which needs a newer scanmend")
    for field in dataclasses.fields(Review):
        value = document.get(field.name)
        leads_out = (
            field.name in ("mask", "protected", "copies") and isinstance(value, str) and Path(value).name != value
        )
        unknown = field.name == "pipeline" and value not in (None, *NAMED)
        if not isinstance(value, field.type) or leads_out or unknown:  # type: ignore[arg-type]
            raise InputError(f"the review {path} is damaged: its {field.name} is missing or wrong")
    return Review(**{field.name: document.get(field.name) for field in dataclasses.fields(Review)})  # type: ignore[arg-type]


def still_applies(review: Review, master_sha256: str, record: Record | None) -> bool:
    """Return whether a review still applies.

    Corrections apply until the master changes. An approval without corrections applies only to the restoration that the
    person saw.
    """
    seen = record is not None and record["event"]["identifier"] == review.restoration
    return review.master_sha256 == master_sha256 and (review.mask is not None or seen)


def corrected(scan: PlannedScan, review: Review, root: Path) -> PlannedScan:
    """Return the scan with the review's mask, copies, seed and pipeline in place of the job's."""
    if review.mask is None:
        return scan
    folder = strokes_folder(root, scan.output, review.master_sha256)
    settings = scan.settings
    request = Request(
        master=scan.request.master,
        exact_mask=Location.of(folder / review.mask),
        exclude=Location.of(folder / review.protected) if review.protected else None,
        copies=Location.of(folder / review.copies) if review.copies else None,
        page=review.page,
        seed=scan.request.seed if review.seed is None else review.seed,
        mask_alpha=review.mask_alpha,
        soft_mask=review.soft_mask,
        pyramid=scan.request.pyramid,
        compression=scan.request.compression,
        mask_channel=scan.request.own_channel(),
        xmp_history=scan.request.xmp_history,
        **scan.request.pictures_to_follow(),
    )
    if review.pipeline:
        settings = dataclasses.replace(settings, pipeline=JobPipeline.named(review.pipeline))
    return scan._replace(request=request, settings=settings)


def review_state(record: Record) -> str:
    """Return "approved", "corrected", "approved, corrected" or "" for a record that a run has brought up to date."""
    note = record["event"].get("review")
    facts = {"approved": isinstance(note, dict) and note.get("approved"), "corrected": "exact_mask" in record["inputs"]}
    return ", ".join(word for word, holds in facts.items() if holds)
