"""This module writes the report's page. File names and notes enter it only as JSON, so they cannot inject HTML."""

import base64
import hashlib
import json
import os
from importlib.resources import files
from pathlib import Path, PurePosixPath
from string import Template
from typing import Any
from urllib.parse import quote

from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.output_folder import OutputFolder
from scanmend.archive.report import FOLDER, pictures, table
from scanmend.archive.report.order import natural
from scanmend.archive.review import has_corrected_stains, is_corrected, review_state
from scanmend.errors import InputError
from scanmend.io.storage.work_folder import staged
from scanmend.restoration import attention
from scanmend.restoration.record import SUFFIX, Record, now

MARK = b'<meta name="generator" content="scanmend">'
SKIPPED = "skipped"
RANKS = {status: number for number, status in enumerate([*Status, SKIPPED])}


class Report:
    def __init__(self, source: Path, output_folder: OutputFolder) -> None:
        self.source = source
        self.path = output_folder.root / FOLDER / "index.html"
        self.rows: dict[str, dict[str, Any]] = {}
        output_folder.check_place(self.path.parent)
        if os.path.lexists(self.path.parent) and not self.path.parent.is_dir():
            raise InputError(f"{self.path.parent} is not a folder, so the report has no place; move it away")
        if os.path.lexists(self.path):
            with self.path.open("rb") as file:
                if MARK not in file.read(512):
                    raise InputError(f"{self.path} was not written by scanmend, so it is not replaced; move it away")

    def add(self, outcome: Outcome) -> None:
        self.rows[outcome.name] = _row(outcome)

    def add_skipped(self, name: str, cause: str) -> None:
        """List a file that is not restored, so that it can be found by its name."""
        self.rows.setdefault(name, {"name": name, "status": SKIPPED, "note": cause})

    def write(self) -> Path:
        rows = sorted(self.rows.values(), key=_urgency)
        data = {"source": str(self.source.absolute()), "written": now(), "statuses": list(RANKS), "scans": rows}
        style, script, page = (
            files(__package__).joinpath(name).read_text(encoding="utf-8")
            for name in ("report.css", "report.js", "report.html")
        )
        text = Template(page).substitute(
            style=style,
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        )
        with staged(self.path) as file:
            file.write_bytes(text.encode())
        table.write_table(self.path.with_name(table.NAME), rows)
        return self.path


def _urgency(row: dict[str, Any]) -> tuple[Any, ...]:
    """Failures come first, and then the scans that need a look."""
    is_failed = row["status"] == Status.FAILED
    rank = 0 if row.get("flagged") else RANKS[row["status"]]
    return not is_failed, rank, natural(row["name"])


def _row(outcome: Outcome) -> dict[str, Any]:
    row = {"name": outcome.name, "status": outcome.status}
    record = outcome.record
    if record is None or outcome.output is None:
        return row | {"note": outcome.note}
    output = PurePosixPath("..", outcome.output)
    damage = record["damage"]
    outputs = record["outputs"]
    filled, lifted = attention.changed_pixels(record)
    links = {
        "output": output,
        **{role: output.with_name(outputs[role]["path"]) for role in ("mask", "stains") if role in outputs},
        "record": output.with_name(output.name + SUFFIX),
    }
    reasons = attention.reasons(record)
    review = review_state(record)
    return row | {
        "attention": reasons,
        "unassessed": not attention.is_assessed(record),
        "flagged": bool(reasons) and "approved" not in review,
        "review": review,
        "warnings": record["event"]["warnings"],
        "ended": record["event"]["ended"],
        "size": [damage["width"], damage["height"]],
        "pixels": filled,
        "share": attention.filled_share(record),
        "lifted": lifted,
        "lifted_share": attention.share_of(record, lifted),
        "frames": damage.get("frames"),
        "repairs": damage["largest"],
        "origin": _origin_of_mask(record),
        "stains": _origin_of_stains(record),
        "stages": " → ".join(str(stage["stage"]) for stage in record["pipeline"]["stages"]),
        "pictures": quote(pictures.folder_of(record)),
        "links": {name: quote(os.fsencode(path)) for name, path in links.items()},
    }


def _origin_of_mask(record: Record) -> str:
    if is_corrected(record):
        return "Corrected in the editor"
    if detector := record.get("detector"):
        return f"Detected by {detector.get('stage')}"
    if "given_mask" in record["inputs"]:
        return str(record["inputs"]["given_mask"]["path"])
    return "In the scan" if record["damage"]["pixels"] or "stains" not in record["inputs"] else "No damage was marked"


def _origin_of_stains(record: Record) -> str | None:
    return "Corrected in the editor" if has_corrected_stains(record) else record["inputs"].get("stains", {}).get("path")
