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
from scanmend.archive.report import FOLDER, pictures
from scanmend.errors import InputError
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.record import SUFFIX, now

MARK = b'<meta name="generator" content="scanmend">'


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

    def write(self) -> Path:
        rank = {status: number for number, status in enumerate(Status)}
        rows = sorted(self.rows.values(), key=lambda row: (rank[row["status"]], not row.get("warnings"), row["name"]))
        data = {"source": str(self.source.absolute()), "written": now(), "statuses": list(Status), "scans": rows}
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
        return self.path


def _row(outcome: Outcome) -> dict[str, Any]:
    row = {"name": outcome.name, "status": outcome.status}
    record = outcome.record
    if record is None or outcome.output is None:
        return row | {"note": outcome.note}
    output = PurePosixPath("..", outcome.output)
    damage = record["damage"]
    inputs = record["inputs"]
    links = {
        "output": output,
        "mask": output.with_name(record["outputs"]["mask"]["path"]),
        "record": output.with_name(output.name + SUFFIX),
    }
    found_by = (record.get("detector") or {}).get("stage")
    return row | {
        "warnings": record["event"]["warnings"],
        "ended": record["event"]["ended"],
        "size": [damage["width"], damage["height"]],
        "pixels": damage["pixels"],
        "repairs": damage["largest"],
        "origin": f"detected by {found_by}" if found_by else inputs.get("given_mask", {}).get("path", "in the scan"),
        "stages": " → ".join(str(stage["stage"]) for stage in record["pipeline"]["stages"]),
        "pictures": quote(pictures.folder_of(record)),
        "links": {name: quote(os.fsencode(path)) for name, path in links.items()},
    }
