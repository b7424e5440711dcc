"""This module finds, reads and writes the reviews under `.scanmend/review`.

A review's folder is OUTPUT/MASTER, after hashes of the output on which it began and of its master's content. It never
moves, since records name its files. It holds `review.json`; version 1 of that file lay one level up.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import threading
from collections import defaultdict
from pathlib import Path
from typing import Any

from scanmend.archive.changes import written
from scanmend.archive.job_pipeline import job_note
from scanmend.archive.review import CORRECTIONS, Review, is_corrected, next_record, result_digest
from scanmend.errors import InputError
from scanmend.graphs.declare.named import NAMED
from scanmend.io.mask import open_mask
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.record import Record, read_record, record_path

FORMAT = "scanmend review"
FORMAT_VERSION = 2
NAME = "review.json"
STROKES = "strokes.jsonl"  # the editor keeps these two beside it
FIRST_RECORD = "first.record.json"  # of the restoration that the strokes lie over
STORED = [each for each in dataclasses.fields(Review) if each.name != "folder"]


class Reviews:
    """These are the reviews of one destination. Several threads may look them up."""

    def __init__(self, destination: Path) -> None:
        self.destination = destination
        self.root = destination / ".scanmend" / "review"
        self._lock = threading.Lock()
        self._listed = ""  # the root's stamp when it was last listed
        self._outputs = set[str]()
        self._folders = defaultdict[str, set[Path]](set)  # by the name that they have from their master

    def find(self, output: str, master: Location, sha256: str, page: int | None, record: Record | None) -> Review:
        """Return a scan's review, which is empty if it has none yet. `record` is that of its output.

        Corrections follow a master's content to a new name, a new format or a new copy. Only equal masters that were
        restored side by side have a review each, so that neither is redone for the other.
        """
        place = self.root.joinpath(_hashed(os.fsencode(output))[:24], _hashed(sha256.encode())[:16])
        if not self.root.exists():
            return Review(folder=place)
        own = self._read(place, sha256, record)
        if own.time or (own.folder / STROKES).exists():
            return own
        is_new = record is None or record["inputs"]["master"]["sha256"] != sha256
        used = Path(record["inputs"].get("exact_mask", {}).get("path", "")).parts[-3:-1] if record else ()
        found = []
        for folder in self._folders_named(own.folder.name) - {own.folder}:
            review = self._read(folder, sha256, record)
            if review.mask and page not in (None, review.page or 1):
                continue
            is_used = folder.parts[-2:] == used
            if is_used or (is_new and review.mask) or self._follows(review, output, Path(master), sha256):
                found.append((is_used, review.mask is not None, review.time, folder, review))
        return max(found)[-1] if found else own

    def may_correct(self, master: Location) -> bool:
        """Return whether a master has the size and time of one with corrections."""
        return bool(self._corrected_masters) and files.stamp(Path(master), movable=True) in self._corrected_masters

    @functools.cached_property
    def _corrected_masters(self) -> set[str]:
        found = set()
        for path in (*self.root.glob(f"*/{NAME}"), *self.root.glob(f"*/*/{NAME}")):
            with contextlib.suppress(InputError, OSError):  # its own scan fails with the cause
                if (document := _document(path)).get("mask"):
                    found.add(document["written"] or written(self._record(document["output"])["inputs"]["master"]))
        return found

    def _folders_named(self, name: str) -> set[Path]:
        """Return the folders of all outputs for one master's content. Each output's folder is listed only once."""
        with self._lock, contextlib.suppress(FileNotFoundError):
            if (stamp := str(self.root.stat().st_mtime_ns)) != self._listed:
                for path in self.root.iterdir():
                    inner = [] if path.name in self._outputs else list(path.glob("?" * len(name)))
                    self._outputs.update([path.name] if inner else [])
                    for folder in inner:
                        self._folders[folder.name].add(folder)
                self._listed = stamp
            return set(self._folders.get(name, ()))
        return set()

    def _follows(self, review: Review, output: str, master: Path, sha256: str) -> bool:
        """Return whether a review from another output is of this very file, in another format or under an old name."""
        stamp = files.stamp(master, movable=True) if master.exists() else None
        try:
            record = self._record(review.output) if review.time else read_record(review.folder / FIRST_RECORD)
        except (InputError, OSError):
            return review.written == stamp
        facts = record["inputs"]["master"]
        other = Path(facts["path"])
        if review.time:  # the source may have moved since
            other = master.parents[: output.count("/") + 1][-1] / Path(review.output).with_name(other.name)
        known = (review.written, written(facts)) if facts["sha256"] == sha256 else (review.written,)
        is_still_there = other.exists() and files.stamp(other, movable=True) in known
        return other == master or (stamp in known and not is_still_there)

    def _read(self, folder: Path, sha256: str, record: Record | None) -> Review:
        """Read the review in a folder. An approval of version 1 becomes one of the result that it was given for."""
        if document := _document(folder / NAME):
            return _review(folder, document)
        document = _document(folder.parent / NAME)
        if document.get("master_sha256") != sha256:
            return Review(folder=folder)
        review = _review(folder, document)
        records = [record] if record else []
        with contextlib.suppress(InputError, OSError):
            records.append(self._record(review.output))
        note = {"time": review.time, "approved": True, "corrected": bool(review.mask)}
        for each in records if document.get("approved") is True else ():
            if each["event"].get("review") == note:
                review.approvals[result_digest(each)] = review.time
            elif each["event"]["identifier"] == document.get("restoration"):
                review.approvals[result_digest(next_record(each, review, each["inputs"].get("protect")))] = review.time
        return review

    def _record(self, output: str) -> Record:
        return read_record(record_path(self.destination / f"./{output}"))


def write_review(review: Review) -> None:
    document = {"format": FORMAT, "version": FORMAT_VERSION} | {
        each.name: getattr(review, each.name) for each in STORED
    }
    with staged(review.folder / NAME) as file:
        file.write_text(json.dumps(document, indent=2) + "\n", encoding="ascii")


def with_protection(record: Record, output: Path, protect: Location | None) -> Record:
    """Version 0.2.0 ignored the protection mask of a corrected scan. Add it to a record that kept its pixels anyway."""
    if protect and is_corrected(record) and not job_note(record) and "protect" not in record["inputs"]:
        with contextlib.suppress(ValueError, OSError):  # the scan is then restored again, which names the cause
            filled = open_mask(
                output.with_name(record["outputs"]["mask"]["path"]), soft=record["settings"]["soft_mask"]
            )
            if not ((filled.data > 0) & open_mask(protect).data).any().compute():
                return record | {"inputs": record["inputs"] | {"protect": input_facts(protect)}}
    return record


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _document(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a scanmend review; move it away")
    if document.get("version") not in (1, FORMAT_VERSION):
        raise InputError(f"{path} is a review of version {document.get('version')!r}, which needs a newer scanmend")
    document = document | {"written": "", "approvals": {}} if document["version"] == 1 else document
    for each in STORED:
        value = document.get(each.name)
        leads_out = each.name in CORRECTIONS.values() and isinstance(value, str) and Path(value).name != value
        unknown = each.name == "pipeline" and value not in (None, *NAMED)
        if not isinstance(value, dict if each.name == "approvals" else each.type) or leads_out or unknown:  # type: ignore[arg-type]
            raise InputError(f"the review {path} is damaged: its {each.name} is missing or wrong")
    return document


def _review(folder: Path, document: dict[str, Any]) -> Review:
    return Review(folder=folder, **{each.name: document[each.name] for each in STORED if each.name in document})
