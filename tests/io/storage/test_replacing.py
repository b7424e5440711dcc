"""A new output replaces an old one safely."""

import errno
import os
import stat
from pathlib import Path

import dask.array as da
import filelock
import numpy as np
import pytest
from masters import MASK, damaged, put

from scanmend import InputError, ScanWarning, open_scan, save_scan
from scanmend.io.storage import files
from scanmend.io.storage.chunks import ChunkFiles


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def during(action):
    return da.from_array(damaged(1)).map_blocks(lambda block: (action(), block)[1], meta=damaged()[:0])


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_a_private_output_stays_private_while_and_after_it_is_replaced(name):
    save_scan(damaged(), name)
    for path in (Path(name), *Path(name).rglob("*")):
        path.chmod(0o700 if path.is_dir() else 0o600)
    seen = []
    save_scan(during(lambda: seen.append(mode(f".{name}.partial"))), name, overwrite=True)
    assert seen == [0o700] and not any(mode(path) & 0o077 for path in (Path(name), *Path(name).rglob("*")))


@pytest.mark.skipif(os.name == "nt", reason="folders cannot be synced there")
def test_every_file_and_folder_is_synced_before_the_old_output_goes(monkeypatch):
    save_scan(damaged(), "out.zarr")
    synced = set()
    sync = os.fsync
    replace = files.replace

    def checked(new, path, aside):
        assert {each.stat().st_ino for each in (new, *new.rglob("*"))} <= synced
        synced.clear()
        replace(new, path, aside)

    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino) or sync(descriptor))
    monkeypatch.setattr(files, "replace", checked)
    save_scan(da.from_array(damaged(1), 24), "out.zarr", overwrite=True)
    assert synced == {Path().stat().st_ino}


def test_a_file_that_appears_meanwhile_is_not_replaced():
    with pytest.raises(InputError, match="exists"):
        save_scan(during(lambda: Path("out.tif").write_text("by hand")), "out.tif")
    assert Path("out.tif").read_text() == "by hand"


def test_moves_that_were_cut_off_are_not_finished_over_somebodys_file(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "replace", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        save_scan(damaged(), "out.tif")
    Path("out.tif").write_text("by hand")
    with pytest.raises(InputError, match="exists"):
        save_scan(damaged(), "out.tif")
    assert Path("out.tif").read_text() == "by hand"


def test_a_journal_that_was_left_is_no_permission_to_overwrite(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "replace", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        save_scan(damaged(), "out.tif")
    with pytest.raises(InputError, match="exists"):
        save_scan(damaged(1), "out.tif")
    assert np.array_equal(open_scan("out.tif"), damaged())


def test_a_passing_read_error_keeps_the_finished_chunks(command, monkeypatch):
    put("a.zarr", da.from_array(np.tile(damaged(), (24, 5, 1)), (288, 320, 3)))
    put("mask.png", np.pad(MASK, ((0, 1104), (0, 256))))
    words = ["restore", "a.zarr", "--mask", "mask.png", "--pipeline", "fast", "--workers", 1, "-o", "out.zarr"]
    reads = []
    stored = ChunkFiles.stored

    def flaky(self, rect):
        if self.snapshot and len(list(Path(".out.zarr.partial/done").glob("*"))) == 2 and not reads:
            reads.append(1)
            raise OSError(errno.ESTALE, "Stale file handle")
        return stored(self, rect)

    monkeypatch.setattr(ChunkFiles, "stored", flaky)
    status, _, err = command(*words)
    assert status == 1 and "Stale file handle" in err
    kept = {path.stat().st_mtime_ns for path in Path(".out.zarr.partial/store").rglob("c/*/*/*")}
    assert command(*words, "--memory-limit", "1MB")[0] == 2  # nor does a refusal cost them
    assert command(*words)[0] == 0 and len(kept) >= 2
    assert kept <= {path.stat().st_mtime_ns for path in Path("out.zarr").rglob("c/*/*/*")}


def test_a_second_writer_is_refused():
    with pytest.raises(InputError, match="another run is writing"):
        save_scan(during(lambda: save_scan(damaged(), "out.tif")), "out.tif")


def test_the_work_folder_is_removed_only_once_its_lock_is_closed(monkeypatch):
    """Windows and NFS cannot remove a folder that holds an open file."""
    held = []
    acquire = filelock.FileLock.acquire
    rmdir = Path.rmdir

    def strict(folder):
        assert not any(lock.is_locked for lock in held)
        rmdir(folder)

    monkeypatch.setattr(
        filelock.FileLock, "acquire", lambda self, **options: held.append(self) or acquire(self, **options)
    )
    monkeypatch.setattr(Path, "rmdir", strict)
    save_scan(damaged(), "out.zarr")
    assert held and [path.name for path in Path().iterdir()] == ["out.zarr"]


def test_a_file_system_without_locks_gets_a_warning(monkeypatch):
    monkeypatch.setattr(filelock.FileLock, "acquire", lambda *_, **__: (_ for _ in ()).throw(OSError(errno.ENOLCK, "")))
    with pytest.warns(ScanWarning, match="without locks"):
        save_scan(damaged(), "out.zarr")
    assert np.array_equal(open_scan("out.zarr"), damaged())
