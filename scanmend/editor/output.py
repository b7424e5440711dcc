"""This module tells from the disk whether a single scan's output is the editor's own, and whether it is whole."""

import functools
import itertools
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from scanmend.errors import InputError
from scanmend.io.storage import files
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.restoration.exact_mask import STAINS_SUFFIXES
from scanmend.restoration.fixity import sha256, stamp
from scanmend.restoration.record import Record, read_record, record_path
from scanmend.restoration.request import Request
from scanmend.restoration.restore import Output

MASKS = {"mask": "mask", "stains": "mask of stains"}  # the words for them, by their roles among a record's outputs


class EditedOutput:
    """This is the place that Save writes to, with the mask and the record beside it."""

    def __init__(self, location: Location, master: Location, inputs: Collection[Location]) -> None:
        self.location = location
        self.master = master
        self.inputs = inputs
        self.places = [location, *Output(location=location, record=True).companions()]
        self.last_record: Record | None = None  # it vouches for the files even if its own has been moved away

    def check(self, *, overwrite: bool) -> None:
        for place in self.places:
            check_output(place, self.inputs, overwrite=overwrite)

    def own_record(self) -> Record | None:
        """Return the record of the editor's save from this master, unless a file that it lists has since changed."""
        try:
            path = record_path(Path(self.location))
            record = read_record(path) if path.exists() else self.last_record
            if record is None or "strokes" not in record["event"]:
                return None
            master = record["inputs"]["master"]
            is_own = master["path"] == self.master.path or is_recorded_input(self.master, master)
            there = [(self.beside(facts), facts) for facts in record["outputs"].values() if self.beside(facts).exists()]
            return record if is_own and all(_is_recorded_output(*each) for each in there) else None
        except (InputError, OSError):
            return None

    def is_whole(self, record: Record) -> bool:
        masks = [self.beside(facts) for role, facts in record["outputs"].items() if role in MASKS]
        return all(path.exists() for path in (Path(self.location), record_path(Path(self.location)), *masks))

    def other_inputs(self, record: Record, request: Request) -> list[str]:
        """Name those inputs of a command, apart from the mask, that are not the ones in the record."""
        settings = record["settings"]
        pages = {"master": (request.page or 1, record["damage"].get("page") or 1)}
        pages |= {role: (getattr(request, f"{role}_page"), settings.get(f"{role}_page")) for role in ("guide", "donor")}
        others = [
            role.replace("master", "scan")
            for role, (page, recorded_page) in pages.items()
            if page != recorded_page or not is_recorded_input(getattr(request, role), record["inputs"].get(role))
        ]
        others += ["compression"] * (request.compression != settings.get("compression"))
        return others + ["pyramid setting"] * (request.pyramid != settings["pyramid"])

    def foreign_file(self, record: Record | None) -> Location | None:
        """Return a file that Save would replace and for which the editor's own `record` does not vouch."""
        listed = {facts["path"] for facts in record["outputs"].values()} if record else set()
        exposed = self.places if record is None else [self.location] * (self.location.name not in listed)
        return next((place for place in exposed if os.path.lexists(place)), None)

    def foreign_stains(self, record: Record | None) -> Location | None:
        """Return a file that a Save with stains would replace as well, and for which `record` does not vouch."""
        own = record["outputs"].get("stains", {}).get("path") if record else None
        places = (place for place in self.places if place.name.endswith(STAINS_SUFFIXES) and place.name != own)
        return next((place for place in places if place != self.location and os.path.lexists(place)), None)

    def beside(self, facts: dict[str, Any]) -> Path:
        return Path(self.location).with_name(facts["path"])

    def under_another_name(self) -> "EditedOutput":
        """Return the first free one of NAME-2, NAME-3 and so on."""
        name = Path(self.location.name)
        names = (f"{name.stem}-{number}{name.suffix}" for number in itertools.count(2))
        others = (EditedOutput(self.location.with_name(each), self.master, self.inputs) for each in names)
        return next(other for other in others if not other.foreign_file(None))


def mask_digest(record: Record, role: str) -> str:
    """Return a digest of one of a record's `MASKS`, which is empty if it has no such mask."""
    return str(record["outputs"].get(role, {}).get("sha256", "")[:24])


def has_more_than_a_mask(record: Record) -> bool:
    return not {"exclude", "copies"}.isdisjoint(record["inputs"])


def is_recorded_input(location: Location | None, facts: dict[str, Any] | None) -> bool:
    """Tell whether a file holds what a record's input did, wherever it is now."""
    if location is None or facts is None:
        return location is None and facts is None
    now = stamp(location)
    is_untouched = (location.path, now) == (facts["path"], facts["stamp"])
    return bool(is_untouched or _sha256(location, now) == facts["sha256"])


def _is_recorded_output(path: Path, facts: dict[str, Any]) -> bool:
    is_untouched = files.stamp(path, movable=True) == facts["stamp"]
    return bool(is_untouched or _sha256(Location.of(path), files.stamp(path)) == facts["sha256"])


@functools.lru_cache(16)
def _sha256(location: Location, stamp: str) -> str:
    """The stamp is only part of the cache's key, so that a file is read again once it has changed."""
    return sha256(location)
