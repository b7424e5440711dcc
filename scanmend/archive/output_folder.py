"""The output folder knows which files in the destination scanmend wrote, and puts new results there safely.

A scan's output, mask and record are made in a folder under `.scanmend/work`, the record last, and then moved into
place, the record last. So a work folder with a record is complete, and the next run can finish moving it.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from scanmend.archive.report import FOLDER, pictures
from scanmend.errors import InputError, first_line, is_users_fault
from scanmend.io.storage import files
from scanmend.io.storage.checks import work_folder_of
from scanmend.io.storage.location import Location
from scanmend.io.storage.locks import locked
from scanmend.restoration.fixity import sha256
from scanmend.restoration.record import SUFFIX, Record, read_record, record_path

TARGET = ".target"  # in a work folder: the output's path below the destination
LOCK_SECONDS = 1  # in which the second process of a run that was just killed lets go of the lock
SUPERSEDED = Path(".scanmend", "superseded")


class OutputFolder:
    def __init__(self, source: Location, root: Location) -> None:
        self.source = source
        self.location = root
        self.root = Path(root)
        self.work_root = self.root / ".scanmend" / "work"
        if not Path(source).is_dir():
            raise InputError(f"the source {source} is not a folder")
        if root.lies_in(source) or source.lies_in(root):
            raise InputError(f"the destination {root} overlaps the source {source}, which is never written to")
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"the destination {root} is not a folder")
        self.check_place(self.work_root)

    def check_place(self, path: Path) -> None:
        if Location.of(path).lies_in(self.source):
            raise InputError(f"{path} leads into the source through a link, and the source is never written to")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            try:
                self.work_root.mkdir(parents=True, exist_ok=True)
                refusal = OSError(f"another run is working on {self.location}")
                stack.enter_context(locked(self.work_root.with_name("lock"), refusal, wait=LOCK_SECONDS))
            except OSError as error:
                if error.errno is None or not is_users_fault(error):
                    raise
                raise InputError(f"cannot write to the destination {self.location}: {first_line(error)}") from None
            yield

    def record_of(self, output: str) -> Record | None:
        path = record_path(self.root / output)
        return read_record(path) if os.path.lexists(path) else None

    def check_ours(self, path: Path, record: Record | None) -> None:
        """Refuse to replace a file unless the record shows that scanmend wrote exactly these bytes."""
        if not os.path.lexists(path):
            return
        facts = [each for each in (record["outputs"].values() if record else ()) if each["path"] == path.name]
        if not facts or path.is_symlink():
            raise InputError(f"{path} was not written by scanmend, so it is not replaced; move it away")
        if sha256(path) != facts[0]["sha256"]:
            raise InputError(f"{path} has changed since scanmend wrote it, so it is not replaced; move it away")

    def work_folder(self, output: str) -> Path:
        return self.work_root / hashlib.sha256(os.fsencode(output)).hexdigest()[:24]

    @contextlib.contextmanager
    def working(self, output: str) -> Iterator[Path]:
        """Yield the path in a work folder at which to make an output.

        Whatever an earlier run left in that folder is deleted first, except for work that can be resumed.
        """
        path = self.work_folder(output) / Path(output).name
        if os.path.lexists(record_path(path)):
            raise OSError(f"an earlier run's result for {output} could not be put in place; the next run tries again")
        path.parent.mkdir(exist_ok=True)
        files.hide_like(path.parent, self.root / output)
        for left in set(path.parent.iterdir()) - {_resumable(path)}:
            files.remove(left)
        (path.parent / TARGET).write_bytes(os.fsencode(output))
        files.sync(path.parent / TARGET)
        files.sync_names(self.work_root)
        try:
            yield path
        except InputError:
            if not (_resumable(path) / "done").exists():
                self._discard(path)
            raise

    def publish(self, output: str) -> Path | None:
        """Move the files of a complete work folder into the destination.

        If they replace the restoration of an earlier master, return the folder in which that one is kept.
        """
        work = self.work_folder(output)
        target = self.root / output
        kept = None
        pending = work / record_path(target).name
        old = self.record_of(output)
        new = read_record(pending)
        names = [facts["path"] for facts in new["outputs"].values()]
        moves = [name for name in names if (work / name).exists()]
        outdated = [facts["path"] for facts in (old["outputs"].values() if old else ()) if facts["path"] not in names]
        self.check_place(target.parent)
        for name in moves + outdated:
            self.check_ours(target.with_name(name), old)
        if old and old["inputs"]["master"]["sha256"] != new["inputs"]["master"]["sha256"]:
            kept = self._keep_superseded(old, target, work)
        with files.parents_of(target):
            for name in outdated:
                files.remove(target.with_name(name))
            if old:
                pictures.discard(self.root, old)
            for name in (*moves, pending.name):
                files.replace(work / name, target.with_name(name), work / ".replaced")
        files.remove(work)
        return kept

    def recover(self) -> set[str]:
        """Publish or delete the work folders of earlier runs, and return the outputs that they left unfinished."""
        unfinished = set()
        for work in list(self.work_root.iterdir()):
            output = os.fsdecode((work / TARGET).read_bytes()) if (work / TARGET).is_file() else ""
            path = work / Path(output).name
            if work != self.work_folder(output):
                files.remove(work)
            elif os.path.lexists(record_path(path)):
                try:
                    self.publish(output)
                except OSError:  # it may be half moved, so it is kept for another try
                    unfinished.add(output)
                except InputError:  # the scan comes up again, and fails then with this cause
                    self._discard(path)
            else:
                unfinished.add(output)
                if not (_resumable(path) / "done").exists():
                    files.remove(work)
        return unfinished

    def _keep_superseded(self, old: Record, target: Path, work: Path) -> Path:
        """Copy an old restoration to the folder of superseded results, and return its new place.

        It cannot be made again, because its master was overwritten or lies on another disk at the same path.
        """
        place = self.root / SUPERSEDED / str(old["event"]["identifier"])
        copy = work / ".superseded"
        if not place.exists():
            self.check_place(place)
            files.remove(copy)
            copy.mkdir()
            for path in (record_path(target), *(target.with_name(facts["path"]) for facts in old["outputs"].values())):
                if path.is_dir():
                    shutil.copytree(path, copy / path.name, copy_function=_link_or_copy)
                elif path.exists():
                    _link_or_copy(path, copy / path.name)
            files.sync(copy)
            with files.parents_of(place):
                files.replace(copy, place, work / ".replaced")
        return place

    def _discard(self, path: Path) -> None:
        files.remove(record_path(path))  # first, since it says that the rest is complete
        files.remove(path.parent)


def outputs_in(root: Path) -> Iterator[str]:
    """Yield the path below a destination of each output that has a record."""
    for folder, inner, names in os.walk(root):
        records = {name for name in names if name.endswith(SUFFIX)}
        inner[:] = [name for name in inner if name[0] != "." and name != FOLDER and name + SUFFIX not in records]
        for name in records:
            yield Path(folder, name.removesuffix(SUFFIX)).relative_to(root).as_posix()


def _resumable(path: Path) -> Path:
    return Path(work_folder_of(Location.of(path)))


def _link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
