"""Every file that scanmend writes is first made in a hidden work folder beside the output.

Beside OUT, `.OUT.partial` holds `lock`; `resume.json`, with the key of the work; `run`, which names the run that owns
the folder; a Zarr `store` with its receipts in `done`; other finished `files`; and at last the journal of their moves.
"""

import contextlib
import json
import os
import uuid
import zlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from scanmend.engine import software
from scanmend.errors import InputChanged, InputError, ReadError
from scanmend.io.storage import files, journal
from scanmend.io.storage.checks import JOURNAL, check_output, work_folder_of
from scanmend.io.storage.location import Location
from scanmend.io.storage.locks import locked
from scanmend.io.storage.partial_store import PartialStore, check_complete, read_if_there

FORMAT_VERSION = 1
# These are removed in this order, so that nothing is left that vouches for files which are already gone.
CONTENTS = ("resume.json", JOURNAL, "run", "done", "store", "files", "replaced")


class WorkFolder:
    def __init__(self, output: Location, inputs: Collection[Location], overwrite: bool, key: str | None) -> None:
        self.key = key
        self.output = output
        self.inputs = inputs
        self.overwrite = overwrite
        self.location = work_folder_of(output)
        self.system, self.folder = self.location.system()
        run = uuid.uuid4().hex
        self.store = PartialStore(
            self.system, self.folder, run.encode(), software.signature(), zlib.crc32(ascii(key or run).encode())
        )
        self.store_sizes: dict[str, int] = {}  # of every file of a finished store, by its name
        # This is set once the folder holds an earlier run's chunks or the whole output, which a refusal must not cost.
        self.is_worth_keeping = False

    def file(self, name: str) -> Path:
        """Return the path at which to write a local file that will get this name beside the output."""
        Path(self.location, "files").mkdir(exist_ok=True)
        return Path(self.location, "files", name)

    def staged_output(self) -> Path:
        return Path(self.store.root) if self.store_sizes else self.file(self.output.name)

    def publish(self, companions: Sequence[str] = ()) -> None:
        """Move the output into place, and then the files named in `companions` beside it."""
        self.store.verify()
        self.is_worth_keeping = True
        moves = [journal.Move(f"files/{name}", name) for name in (self.output.name, *companions)]
        if self.store_sizes:
            check_complete(self.system, self.store.root, self.store_sizes)
            moves[0] = journal.Move("store", self.output.name, sizes=None if self.output.is_local else self.store_sizes)
        for name in (self.output.name, *companions):  # again, since the work may have taken hours
            check_output(self.output.with_name(name), self.inputs, overwrite=self.overwrite)
        if not journal.finish_moves(self.location, journal.write_journal(self.location, moves), self.inputs):
            raise OSError(f"{self.output} or its work folder changed while it was being put in place")

    def was_ending(self) -> bool:
        """Return whether an earlier run was cut off while it moved its files, so that the output may be its own."""
        there, listed, resumable = (
            self.system.exists(f"{self.folder}{name}") for name in ("", f"/{JOURNAL}", "/resume.json")
        )
        return bool(listed or (there and not resumable))

    def take_over(self) -> None:
        """Finish the moves of a run that was cut off, and keep its chunks if it had this key."""
        state = json.dumps({"version": FORMAT_VERSION, "key": self.key}).encode()
        same = read_if_there(self.system, f"{self.folder}/resume.json") == state
        moves = journal.read_journal(self.location)
        if moves and journal.finish_moves(self.location, moves, self.inputs) and same and self.key:
            self.overwrite = True  # what is there is this very command's, which may have more to write
        if moves or self.key is None or not same:
            self.clear()
        self.is_worth_keeping = bool(self.store.receipts())
        check_output(self.output, self.inputs, overwrite=self.overwrite)
        self.system.pipe_file(f"{self.folder}/resume.json", state)
        self.system.pipe_file(f"{self.folder}/run", self.store.run)

    def clear(self) -> None:
        for name in CONTENTS:
            if self.output.is_local:
                files.remove(Path(self.location, name))
            else:
                self.system.invalidate_cache()
                for path in self.system.find(f"{self.folder}/{name}"):
                    self.system.rm_file(path)


@contextlib.contextmanager
def working_on(
    output: Location, *, inputs: Collection[Location] = (), overwrite: bool, key: str | None = None
) -> Iterator[WorkFolder]:
    """Lock and yield an output's work folder. With a `key`, finished chunks survive a failure and can be resumed."""
    work = WorkFolder(output, inputs, overwrite, key)
    check_output(output, inputs, overwrite=overwrite or work.was_ending())
    with _locked(work):
        try:
            work.take_over()
            yield work
        except BaseException as error:
            bad_input = isinstance(error, InputError) and not isinstance(error, ReadError) and not work.is_worth_keeping
            cannot_resume = key is None or bad_input or isinstance(error, InputChanged)
            with contextlib.suppress(Exception):
                taken = read_if_there(work.system, f"{work.folder}/run") not in (None, work.store.run)
                if (
                    not taken
                    and not journal.read_journal(work.location)
                    and (cannot_resume or not work.store.receipts())
                ):
                    work.clear()
            raise
        work.clear()


@contextlib.contextmanager
def staged(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path at which to write a file, which replaces `path` if the block raises nothing."""
    with working_on(output := Location.of(path), overwrite=True) as work:
        yield work.file(output.name)
        work.publish()


@contextlib.contextmanager
def _locked(work: WorkFolder) -> Iterator[None]:
    """Lock a local work folder.

    Object stores have no locks. There, a second run takes the folder over, and the first fails at its next chunk.
    """
    if not work.output.is_local:
        yield
        return
    folder = Path(work.location)
    if folder.is_symlink() or folder.is_file():
        raise InputError(f"{work.location} is in the way of the work on {work.output}; move it away")
    with files.parents_of(folder):
        folder.mkdir(exist_ok=True)
        try:
            with locked(folder / "lock", InputError(f"another run is writing {work.output}")):
                try:
                    files.hide_like(folder, Path(work.output))
                    yield
                finally:
                    with contextlib.suppress(OSError):  # Windows refuses, but there the release removes it
                        (folder / "lock").unlink()
        finally:
            # Only now, since Windows and NFS cannot remove the folder of an open file. It stays if it holds work.
            with contextlib.suppress(OSError):
                folder.rmdir()
