"""The destination: what in it is ours, and putting new results there.

A scan's output, mask and record are made in a folder under `.scanmend/work`, the record last, and then moved into
place, the record last. So a work folder with a record is complete, and the next run can finish moving it.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from scanmend.errors import InputError, first_line
from scanmend.io import staging
from scanmend.restoration.fixity import sha256
from scanmend.restoration.record import Record, read_record, record_path

TARGET = ".target"  # in a work folder: the output's path below the destination


class Busy(OSError):
    """Another run has the destination."""


class Shelf:
    def __init__(self, source: Path, destination: Path) -> None:
        self.source, self.root, self.works = source.resolve(), destination, destination / ".scanmend" / "work"
        if not source.is_dir():
            raise InputError(f"the source {source} is not a folder")
        if staging.within(destination, source) or staging.within(source, destination):
            raise InputError(f"the destination {destination} overlaps the source {source}, which is never written to")
        if destination.exists() and not destination.is_dir():
            raise InputError(f"the destination {destination} is not a folder")
        self.check_place(self.works)

    def check_place(self, path: Path) -> None:
        if staging.within(path, self.source):
            raise InputError(f"{path} leads into the source through a link, and the source is never written to")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock of a run that dies."""
        try:
            self.works.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.works.with_name("lock")).acquire(timeout=0)
        except filelock.Timeout:
            raise Busy(f"another run is working on {self.root}") from None
        except OSError as error:
            raise InputError(f"cannot write to the destination {self.root}: {first_line(error)}") from None
        with lock:
            yield

    def record_of(self, output: str) -> Record | None:
        path = record_path(self.root / output)
        return read_record(path) if os.path.lexists(path) else None

    def check_ours(self, path: Path, record: Record | None) -> None:
        """Refuse to replace a file unless the record shows that we wrote just these bytes."""
        if not os.path.lexists(path):
            return
        facts = [each for each in (record["outputs"].values() if record else ()) if each["path"] == path.name]
        if not facts or path.is_symlink():
            raise InputError(f"{path} was not written by scanmend, so it is not replaced; move it away")
        if sha256(str(path)) != facts[0]["sha256"]:
            raise InputError(f"{path} has changed since scanmend wrote it, so it is not replaced; move it away")

    def work_folder(self, output: str) -> Path:
        return self.works / hashlib.sha256(os.fsencode(output)).hexdigest()[:24]

    @contextlib.contextmanager
    def working(self, output: str) -> Iterator[Path]:
        """Where to make the output. What an earlier run left there goes, but for a Zarr output that can resume."""
        draft = self.work_folder(output) / Path(output).name
        draft.parent.mkdir(exist_ok=True)
        for left in set(draft.parent.iterdir()) - {staging.beside(draft, "partial")}:
            staging.remove(left)
        (draft.parent / TARGET).write_bytes(os.fsencode(output))
        try:
            yield draft
        except InputError:
            staging.remove(draft.parent)
            raise

    def publish(self, output: str) -> Record | None:
        """Move a complete work folder into place. Gives the record that was replaced."""
        work, target = self.work_folder(output), self.root / output
        pending, old = work / record_path(target).name, self.record_of(output)
        names = [facts["path"] for facts in read_record(pending)["outputs"].values()]
        moves = [name for name in names if (work / name).exists()]
        outdated = [facts["path"] for facts in (old["outputs"].values() if old else ()) if facts["path"] not in names]
        self.check_place(target.parent)
        for name in moves + outdated:
            self.check_ours(target.with_name(name), old)
        target.parent.mkdir(parents=True, exist_ok=True)
        for name in outdated:
            staging.remove(target.with_name(name))
        for name in (*moves, pending.name):
            if target.with_name(name).is_dir():  # into the work folder, so that a kill leaves no copy elsewhere
                target.with_name(name).rename(work / ".replaced")
            staging.publish(work / name, target.with_name(name))
        staging.remove(work)
        return old

    def recover(self) -> set[str]:
        """Finish or clear what earlier runs left. Gives the outputs that were in flight and remain to be made."""
        unfinished = set()
        for work in list(self.works.iterdir()):
            output = os.fsdecode((work / TARGET).read_bytes()) if (work / TARGET).is_file() else ""
            draft = work / Path(output).name
            if work != self.work_folder(output):
                staging.remove(work)
            elif os.path.lexists(record_path(draft)):
                try:
                    self.publish(output)
                except InputError:  # the scan comes up again, and fails then with this cause
                    staging.remove(work)
                except OSError:  # it may be half moved, so it is kept for another try
                    unfinished.add(output)
            else:
                unfinished.add(output)
                if not staging.beside(draft, "partial").exists():
                    staging.remove(work)
        return unfinished
