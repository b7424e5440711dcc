"""This module hashes the files of an archive, and compares them with their records. It writes nothing."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from scanmend.archive.output_folder import SUPERSEDED
from scanmend.archive.report import FOLDER
from scanmend.archive.tree import is_store
from scanmend.errors import InputError, first_line
from scanmend.io.storage.location import Location
from scanmend.restoration.exact_mask import MASK_SUFFIXES, STAINS_SUFFIXES
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.record import SUFFIX, Record, read_record

STATE = SUPERSEDED.parts[0]
ROLE_WORDS = {"given_mask": "mask", "exact_mask": "mask", "protect": "protection mask", "exclude": "exclusion mask"}
ROLE_WORDS |= {"stains": "mask of stains"}
EXACT_SUFFIXES = (*MASK_SUFFIXES, *STAINS_SUFFIXES)


class RecordedFile(NamedTuple):
    location: Location
    role: str
    sha256: str


def verify(destination: Path, on_fault: Callable[[str], None], progress: Callable[[int, int], None] | None) -> int:
    """Call `on_fault` with a line for each file that is not as it was recorded, and return how many were checked."""
    if not destination.is_dir():
        raise InputError(f"the destination {destination} is not a folder")
    recorded = dict[RecordedFile, None]()  # an ordered set, since many scans may share a mask
    count = 0
    for folder in (destination, destination / SUPERSEDED):
        for path in _record_paths(folder, on_fault) if folder.exists() else ():
            count += 1
            try:
                record = read_record(path)
                if folder == destination:  # the master of a superseded output is known to be gone
                    recorded |= dict.fromkeys(_inputs(record, destination))
                recorded |= dict.fromkeys(_outputs(record, path.parent))
            except (InputError, OSError) as error:
                on_fault(f"unreadable: {error}" if os.path.lexists(path) else f"missing: the record {path}")
    if not count:
        raise InputError(f"there is no record in {destination}; give the destination of an archive run")
    for done, file in enumerate(recorded):
        if progress:
            progress(done, len(recorded))
        if fault := _fault(file):
            on_fault(fault)
    return len(recorded)


def _record_paths(root: Path, on_fault: Callable[[str], None]) -> Iterator[Path]:
    """Yield each record's path, and also the path of one that is gone from beside its output and its mask."""

    def unlisted(error: OSError) -> None:
        on_fault(f"unreadable: the folder {error.filename}: {first_line(error)}")

    seen = set()
    for parent, folders, files in os.walk(root, onerror=unlisted, followlinks=True):
        seen.add(os.path.realpath(parent))
        names = {*folders, *files}
        masked = {name.removesuffix(suffix) for name in files for suffix in EXACT_SUFFIXES if name.endswith(suffix)}
        records = {name for name in files if name.endswith(SUFFIX)} | {name + SUFFIX for name in masked & names}
        yield from (Path(parent, name) for name in sorted(records) if not name.startswith("."))
        inner = (Path(parent, name) for name in sorted(folders) if name != FOLDER and not name.startswith("."))
        folders[:] = [path.name for path in inner if os.path.realpath(path) not in seen and not _is_output(path)]


def _is_output(folder: Path) -> bool:
    try:
        return is_store(folder)
    except OSError:  # the walk names it
        return False


def _inputs(record: Record, destination: Path) -> Iterator[RecordedFile]:
    """Yield a record's inputs. Those from the editor lie in the destination, and have moved if that has."""
    for role, facts in record["inputs"].items():
        parts = Path(facts["path"]).parts
        place = destination.joinpath(*parts[parts.index(STATE) :]) if STATE in parts else facts["path"]
        yield RecordedFile(Location.of(place), ROLE_WORDS.get(role, role), facts["sha256"])


def _outputs(record: Record, folder: Path) -> Iterator[RecordedFile]:
    for role, facts in record["outputs"].items():
        yield RecordedFile(Location.of(folder / facts["path"]), ROLE_WORDS.get(role, role), facts["sha256"])


def _fault(file: RecordedFile) -> str | None:
    named = f"the {file.role} {file.location}"
    try:
        if file.location.is_local and not Path(file.location).exists():
            return f"missing: {named}"
        return None if input_facts(file.location)["sha256"] == file.sha256 else f"differs: {named}"
    except (InputError, OSError) as error:
        return f"unreadable: {named}: {first_line(error)}"
