"""The start of a single scan is what its strokes lie over: the given masks, and the first pipeline and seed.

It is noted in the folder of strokes, so that a later command need not name these again. Save adds copies of the masks.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from scanmend.editor.cache import digest
from scanmend.editor.document import Document
from scanmend.editor.output import MASKS, EditedOutput, has_more_than_a_mask, mask_digest
from scanmend.editor.strokes import file as strokes
from scanmend.editor.strokes.actions import LARGEST_SEED, integer, text
from scanmend.editor.strokes.folder import copy_whole
from scanmend.engine.rasters import lazy
from scanmend.errors import InputError, warn
from scanmend.graphs.declare.description import describe, matches
from scanmend.graphs.declare.named import NAMED
from scanmend.io.save import save_scan
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.io.storage.work_folder import staged
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.record import Record
from scanmend.restoration.request import Request

FORMAT = "scanmend start"
FORMAT_VERSION = 1
NAME = "start.json"
GIVEN_FIELDS = {"mask": "given", "stains": "given_stains"}


class StartMask(NamedTuple):
    given: str = ""  # a digest of the command's mask and of the flags for it
    file: str = ""  # the file in the folder that stands for that mask

    @property
    def digest(self) -> str:
        return Path(self.file).stem.removeprefix("start-")

    @property
    def is_given(self) -> bool:
        """This tells whether the file would be a mere copy of the command's mask."""
        return self.digest == self.given


class Start(NamedTuple):
    mask: StartMask = StartMask()
    stains: StartMask = StartMask()
    pipeline: str = "default"
    seed: int = 0

    @property
    def masks(self) -> dict[str, StartMask]:
        return {"mask": self.mask, "stains": self.stains}


def find_start(folder: Path, request: Request, output: EditedOutput, *, overwrite: bool) -> Start:
    """Return the start for this command. If the strokes of a saved output have gone, it has the output's own masks."""
    given = {
        "mask": _given_digest(request.given_mask, request.invert_mask, request.grow),
        "stains": _given_digest(request.stains),
    }
    stored = _read(folder)
    record = output.own_record()
    start = stored or Start()
    resumed: dict[str, StartMask] = {}
    if record and Path(output.location).exists() and not (folder / strokes.NAME).exists():
        marked = {"mask": record["damage"]["pixels"], "stains": record["damage"].get("stained_pixels")}
        lost = [role for role in MASKS if record["event"]["strokes"] or (marked[role] and not (stored or given[role]))]
        if lost and output.is_whole(record) and "scan" not in output.other_inputs(record, request):
            resumed = _resumed(folder, output, record, {role: given[role] for role in lost})
        elif lost:
            output.check(overwrite=overwrite)
    if record and (resumed or not stored):
        start = start._replace(pipeline=_pipeline_of(record), seed=record["settings"]["seed"])
    mask, stains = (resumed.get(role) or _start_mask(folder, role, given[role], stored) for role in MASKS)
    start = start._replace(mask=mask, stains=stains)
    if resumed:
        _write(folder, start)
    return start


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
    for mask, raster in ((start.mask, document.given), (start.stains, document.given_stains)):
        if mask.file and raster and not (folder / mask.file).exists():
            save_scan(lazy(raster), folder / mask.file)
            document.backup.add(mask.file)
    _write(folder, start)
    document.backup.add(NAME)


def _start_mask(folder: Path, role: str, given: str, stored: Start | None) -> StartMask:
    """Return the mask that was kept for the strokes, unless the command gives another."""
    earlier = (stored or Start()).masks[role]
    if (folder / earlier.file).is_file() and given in ("", earlier.given):
        if not given:
            warn(
                f"the strokes lie over the {MASKS[role]} that they had at the last Save, which is kept in {folder.name}"
            )
        return earlier
    if stored and earlier.given != given and (folder / strokes.NAME).exists():
        warn(f"the strokes in {folder.name} were begun with another --{role} than this command has")
    return StartMask(given, given and f"start-{given}.tif")


def _resumed(folder: Path, output: EditedOutput, record: Record, given: dict[str, str]) -> dict[str, StartMask]:
    """Copy into the folder those of the output's masks whose roles are in `given`."""
    saved = {role: output.beside(record["outputs"][role]) for role in given if role in record["outputs"]}
    masks = {}
    for role, path in saved.items():
        masks[role] = StartMask(given[role], f"start-{mask_digest(record, role)}{path.suffix}")
        copy_whole(path, folder / masks[role].file)
    names = " and ".join(path.name for path in saved.values())
    warn(f"the strokes of {output.location} are gone, so the editor starts from its saved mask, {names}")
    if has_more_than_a_mask(record):
        warn(f"that mask does not hold what was protected or copied in {output.location}; paint that again")
    return masks


def _pipeline_of(record: Record) -> str:
    names = (name for name, (_, pipeline) in NAMED.items() if matches(record["pipeline"], describe(pipeline)))
    return next(names, "default")


def _given_digest(mask: Location | None, *flags: object) -> str:
    if mask is None:
        return ""
    facts = input_facts(mask, hashed=mask.is_local)
    return digest(facts.get("sha256", facts["stamp"]), *flags)


def _read(folder: Path) -> Start | None:
    if not (path := folder / NAME).exists():
        return None
    try:
        entry = json.loads(path.read_bytes())
        if not isinstance(entry, dict) or (entry.get("format"), entry.get("version")) != (FORMAT, FORMAT_VERSION):
            raise InputError("it is of another format, or needs a newer scanmend")
        entry = {"stains": "", "given_stains": ""} | entry
        for role in MASKS:
            if not re.fullmatch(r"(start-[0-9a-f]+\.(png|tif))?", text(entry, role)):
                raise InputError(f"{role} must be the name of a file beside it")
        mask, stains = (StartMask(text(entry, GIVEN_FIELDS[role]), entry[role]) for role in MASKS)
        return Start(mask, stains, text(entry, "pipeline"), integer(entry, "seed", 0, LARGEST_SEED))
    except (ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _write(folder: Path, start: Start) -> None:
    entry = {"format": FORMAT, "version": FORMAT_VERSION, "pipeline": start.pipeline, "seed": start.seed}
    for role, mask in start.masks.items():
        entry |= {GIVEN_FIELDS[role]: mask.given, role: mask.file}
    with staged(folder / NAME) as new:
        new.write_text(json.dumps(entry), encoding="utf-8")
    for path in list(folder.glob("start-*")):
        if path.name not in (start.mask.file, start.stains.file):
            files.remove(path)
