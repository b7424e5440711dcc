"""The start of a single scan is what its strokes lie over: the given mask, and the first pipeline and seed.

It is noted in the folder of strokes, so that a later command need not name these again. Save adds a copy of the mask.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from scanmend.editor.cache import digest
from scanmend.editor.document import Document
from scanmend.editor.output import EditedOutput, has_more_than_a_mask, mask_digest
from scanmend.editor.strokes import file as strokes
from scanmend.editor.strokes.actions import LARGEST_SEED, integer, text
from scanmend.editor.strokes.folder import copy_whole
from scanmend.engine.rasters import lazy
from scanmend.errors import InputError, warn
from scanmend.graphs.declare.description import describe, matches
from scanmend.graphs.declare.named import NAMED
from scanmend.io.save import save_scan
from scanmend.io.storage import files
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.record import Record
from scanmend.restoration.request import Request

FORMAT = "scanmend start"
FORMAT_VERSION = 1
NAME = "start.json"


class Start(NamedTuple):
    given: str = ""  # a digest of the command's mask and of the flags for it
    mask: str = ""  # the file in the folder that stands for that mask
    pipeline: str = "default"
    seed: int = 0

    @property
    def mask_digest(self) -> str:
        return Path(self.mask).stem.removeprefix("start-")


def find_start(folder: Path, request: Request, output: EditedOutput, *, overwrite: bool) -> Start:
    """Return the start for this command. If the strokes of a saved output have gone, that is the output's own mask."""
    given = _given_digest(request)
    stored = _read(folder)
    record = output.own_record()
    start = stored or (_start_of(record) if record else Start())
    if record and Path(output.location).exists() and not (folder / strokes.NAME).exists():  # noqa: SIM102
        if record["event"]["strokes"] or (record["damage"]["pixels"] and not stored and not given):
            if output.is_whole(record) and "scan" not in output.other_inputs(record, request):
                return _resumed(folder, output, record, given)
            output.check(overwrite=overwrite)
    has_copy = (folder / start.mask).is_file()
    if has_copy and given in ("", start.given):
        if not given:
            warn(f"the strokes lie over the mask that they had at the last Save, which is kept in {folder.name}")
        return start
    if stored and stored.given != given and (folder / strokes.NAME).exists():
        warn(f"the strokes in {folder.name} were begun with another --mask than this command has")
    return start._replace(given=given, mask=given and f"start-{given}.tif")


@contextlib.contextmanager
def noted_start(folder: Path, start: Start) -> Iterator[None]:
    """Note the start of work that has not begun, and take the note away again if nothing is painted or saved."""

    def has_begun() -> bool:
        return (folder / strokes.NAME).exists() or any(folder.glob("start-*"))

    if not has_begun():
        _write(folder, start)
    try:
        yield
    finally:
        if not has_begun():
            (folder / NAME).unlink(missing_ok=True)


def keep_start(document: Document, start: Start) -> None:
    folder = document.folder
    if start.mask and document.given and not (folder / start.mask).exists():
        save_scan(lazy(document.given), folder / start.mask)
        document.backup.add(start.mask)
    _write(folder, start)
    document.backup.add(NAME)


def _resumed(folder: Path, output: EditedOutput, record: Record, given: str) -> Start:
    saved = output.beside(record["outputs"]["mask"])
    start = _start_of(record)._replace(given=given, mask=f"start-{mask_digest(record)}{saved.suffix}")
    copy_whole(saved, folder / start.mask)
    _write(folder, start)
    warn(f"the strokes of {output.location} are gone, so the editor starts from its saved mask, {saved.name}")
    if has_more_than_a_mask(record):
        warn(f"that mask does not hold what was protected or copied in {output.location}; paint that again")
    return start


def _start_of(record: Record) -> Start:
    names = (name for name, (_, pipeline) in NAMED.items() if matches(record["pipeline"], describe(pipeline)))
    return Start(pipeline=next(names, "default"), seed=record["settings"]["seed"])


def _given_digest(request: Request) -> str:
    if (mask := request.given_mask) is None:
        return ""
    facts = input_facts(mask, hashed=mask.is_local)
    return digest(facts.get("sha256", facts["stamp"]), request.invert_mask, request.grow)


def _read(folder: Path) -> Start | None:
    if not (path := folder / NAME).exists():
        return None
    try:
        entry = json.loads(path.read_bytes())
        if not isinstance(entry, dict) or (entry.get("format"), entry.get("version")) != (FORMAT, FORMAT_VERSION):
            raise InputError("it is of another format, or needs a newer scanmend")
        if not re.fullmatch(r"(start-[0-9a-f]+\.(png|tif))?", text(entry, "mask")):
            raise InputError("mask must be the name of a file beside it")
        seed = integer(entry, "seed", 0, LARGEST_SEED)
        return Start(text(entry, "given"), entry["mask"], text(entry, "pipeline"), seed)
    except (ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _write(folder: Path, start: Start) -> None:
    with staged(folder / NAME) as new:
        new.write_text(json.dumps({"format": FORMAT, "version": FORMAT_VERSION} | start._asdict()), encoding="utf-8")
    for path in list(folder.glob("start-*")):
        if path.name != start.mask:
            files.remove(path)
