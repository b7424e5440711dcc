"""This module refuses an input that has other bytes than recorded, although nobody has written to it."""

import contextlib
import functools
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from scanmend.archive.changes import written
from scanmend.archive.output_folder import outputs_in
from scanmend.archive.pairing import PlannedScan
from scanmend.errors import InputError
from scanmend.io.storage import files
from scanmend.restoration.record import Record, read_record, record_path

TIME_STEPS = (1, 100, 10**3, 10**6, 10**9)  # nanoseconds, to which a copy or a file system may cut a file's time


class LeftOutputs:
    """These are the outputs that no scan of a pass has, as after a rename or a change of format."""

    def __init__(self, destination: Path, scans: list[PlannedScan]) -> None:
        self.destination = destination
        self.scans = scans

    def earlier(self, scan: PlannedScan) -> list[tuple[Path, Record]]:
        """Return the outputs that a scan's master seems to have had before, each with its record.

        A master is known by its size and time. Under a new name, that counts only if no other master shares them.
        """
        master = Path(scan.request.master)
        stamp = files.stamp(master, movable=True) if self._masters else ""
        found = self._masters.get(stamp, [])
        outputs = [output for output, path, _ in found if path == master]
        is_unique = len({sha256 for *_, sha256 in found}) == 1 and self._present[stamp] == 1
        if not outputs and is_unique:
            outputs = [output for output, path, _ in found if not path.exists() or path.name == master.name]
        return [(output, read_record(record_path(output))) for output in outputs]

    @functools.cached_property
    def _masters(self) -> dict[str, list[tuple[Path, Path, str]]]:
        """List each output with its master's path and checksum, by that master's size and time."""
        found = defaultdict(list)
        for output in sorted(set(outputs_in(self.destination)) - {scan.output for scan in self.scans}):
            with contextlib.suppress(InputError, OSError):
                facts = read_record(record_path(self.destination / output))["inputs"]["master"]
                for stamp in _stamps_of_copies(facts):
                    found[stamp].append((self.destination / output, Path(facts["path"]), facts["sha256"]))
        return found

    @functools.cached_property
    def _present(self) -> Counter[str]:
        """Count the present masters of each size and time."""
        counts = Counter[str]()
        for scan in self.scans:
            with contextlib.suppress(OSError):
                counts[files.stamp(Path(scan.request.master), movable=True)] += 1
        return counts


def check_not_decayed(earlier: list[tuple[Path, Record]], inputs: dict[str, Any]) -> None:
    """Compare inputs with the records of earlier outputs. One record or a manifest is enough to vouch for new bytes."""
    for role, now in inputs.items():
        recorded = {output: record["inputs"][role] for output, record in earlier if role in record["inputs"]}
        if "manifest" in now or any(then["sha256"] == now["sha256"] for then in recorded.values()):
            continue
        for output, then in recorded.items():
            is_as_old = then["stamp"] == now["stamp"] or written(now) in _stamps_of_copies(then)
            if is_as_old and (role == "master" or _is_same_file(Path(then["path"]), Path(now["path"]))):
                raise InputError(
                    f"{now['path']} has other bytes than recorded for {output}, but the same size and time, so it may "
                    "have decayed, and the output is kept as it is; put a good copy in its place, or accept it by "
                    "giving it a new time with `touch` or by moving the output away with its mask and record"
                )


def _is_same_file(old: Path, new: Path) -> bool:
    return old == new or (old.name == new.name and not old.exists())


def _stamps_of_copies(facts: dict[str, Any]) -> set[str]:
    """Return the sizes and times that a faithful copy of a recorded input may have."""
    size, _, time = written(facts).partition(" ")
    return {f"{size} {int(time) // step * step}" for step in TIME_STEPS} if time.isdecimal() else {written(facts)}
