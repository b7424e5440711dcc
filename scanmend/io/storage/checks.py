"""These checks refuse an output that would touch an input, or replace something that it should not."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from scanmend.errors import InputError
from scanmend.io.storage.location import Location

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
JOURNAL = "journal.json"


def work_folder_of(output: Location) -> Location:
    """Return the hidden folder beside an output in which it is made. Long names are cut to fit."""
    return output.with_name(f".{os.fsdecode(os.fsencode(output.name)[:200])}.partial")


def check_output(output: Location, inputs: Collection[Location], *, overwrite: bool) -> None:
    if output.name in ("", "..") or (not output.is_local and "::" in output.path):
        raise InputError(f"cannot write {output}: it must be a plain path or URL that ends in a name")
    check_apart(output, inputs)
    if not output.is_local:
        return _check_remote(output, overwrite)
    path = Path(output)
    if os.path.lexists(path):
        _check_overwrite(output, overwrite)
        if path.is_dir() and not any((path / marker).exists() for marker in ZARR_MARKERS):
            raise InputError(f"the output {output} is a folder that is not a Zarr store, so it is not replaced")
    folder = next(parent for parent in path.parents if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {output}: {folder} is not a writable folder")


def check_apart(output: Location, inputs: Collection[Location]) -> None:
    """Refuse an output that is, contains or lies inside one of the inputs."""
    work = work_folder_of(output)
    # Searching a store for links is slow, and they can only lead to something that exists.
    exists = output.is_local and Path(output).exists()
    for given in inputs:
        for part in (given, *(_links_in(given) if exists else ())):
            inside = output.lies_in(part)
            around = part.lies_in(output)
            if inside or around or part.lies_in(work):
                relation = "is" if inside and around and part is given else "overlaps"
                raise InputError(f"the output {output} {relation} the input {given}, and inputs are never written to")


def _links_in(store: Location) -> Iterator[Location]:
    """Yield the symbolic links inside a store, whose arrays or chunks may really lie somewhere else."""
    pending = [store.path] if store.is_local and Path(store).is_dir() else []
    while pending:
        with os.scandir(pending.pop()) as entries:
            for entry in entries:
                if entry.is_symlink():
                    yield Location.of(entry.path)
                elif entry.is_dir():
                    pending.append(entry.path)


def _check_remote(output: Location, overwrite: bool) -> None:
    system, inner = output.system()
    if any(system.exists(f"{inner}/{marker}") for marker in ZARR_MARKERS):
        _check_overwrite(output, overwrite)
    elif system.find(inner) and not system.exists(f"{work_folder_of(output).system()[1]}/{JOURNAL}"):  # not half copied
        raise InputError(f"the output {output} is not a Zarr store, so it is not replaced")


def _check_overwrite(output: Location, overwrite: bool) -> None:
    if not overwrite:
        raise InputError(f"the output {output} exists; replace it with --overwrite (overwrite=True in Python)")
