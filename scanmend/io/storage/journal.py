"""This module moves finished files out of a work folder, in such a way that a later run can finish the moves.

The moves are listed in `journal.json` before the first is made, and each can be repeated.
"""

import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from scanmend.io.storage import files
from scanmend.io.storage.checks import JOURNAL, check_apart
from scanmend.io.storage.location import Location
from scanmend.io.storage.partial_store import check_complete, read_if_there


class Move(NamedTuple):
    source: str  # below the work folder
    target: str  # the name that it gets beside the output
    old: str | None = None  # the stamp of the local file that it may replace
    new: str | None = None  # the stamp of the file that is moved
    sizes: dict[str, int] | None = None  # of a store's files


def write_journal(work: Location, moves: list[Move]) -> list[Move]:
    """Flush the files to the disk, and then list the moves with the stamps of their sources and targets."""
    system, folder = work.system()
    if work.is_local:
        for move in moves:
            files.sync(Path(work, move.source))
        moves = [
            m._replace(old=_stamp(Path(work).with_name(m.target)), new=_stamp(Path(work, m.source))) for m in moves
        ]
    system.pipe_file(f"{folder}/{JOURNAL}", json.dumps([move._asdict() for move in moves]).encode())
    if work.is_local:
        files.sync(Path(work, JOURNAL))
        files.sync_names(Path(work))
    return moves


def read_journal(work: Location) -> list[Move]:
    """Return the listed moves. An incomplete journal counts as empty, since no move is made before it is whole."""
    system, folder = work.system()
    try:
        moves = [Move(**move) for move in json.loads(read_if_there(system, f"{folder}/{JOURNAL}") or b"[]")]
        plain = all(
            Path(m.target).name == m.target != ".." and m.source in ("store", f"files/{m.target}") for m in moves
        )
    except (ValueError, TypeError):
        return []
    return moves if plain else []


def finish_moves(work: Location, moves: list[Move], inputs: Collection[Location]) -> bool:
    """Make the moves that remain, and return whether all are done. None is made if a target changed meanwhile."""
    if not work.is_local:
        return all(_copy_over(work, move) for move in moves)
    pending = []
    for move in moves:
        check_apart(target := work.with_name(move.target), inputs)
        there = _stamp(Path(target))
        if _stamp(Path(work, move.source)) == move.new and there in (None, move.old):
            pending.append(move)
        elif there != move.new:
            return False
    for move in pending:
        files.replace(Path(work, move.source), Path(work.with_name(move.target)), Path(work, "replaced"))
    return True


def _stamp(path: Path) -> str | None:
    return files.stamp(path, movable=True) if path.exists() else "a broken link" if os.path.lexists(path) else None


def _copy_over(work: Location, move: Move) -> bool:
    """Copy a store to its target, because object stores cannot rename.

    The target's root metadata is deleted first and written last, and the source stays whole.
    """
    (system, folder) = work.system()
    sizes = dict(move.sizes or {})
    source = f"{folder}/{move.source}"
    target = work.with_name(move.target).system()[1]
    if not sizes or not sizes.keys() <= {name.removeprefix(source + "/") for name in system.find(source)}:
        return False
    for name in sorted(system.find(target), key=_metadata_first):
        system.rm_file(name)
    del sizes["zarr.json"]
    for name in sorted(sizes, key=_metadata_first, reverse=True):
        system.cp_file(f"{source}/{name}", f"{target}/{name}")
    check_complete(system, target, sizes)
    system.cp_file(f"{source}/zarr.json", f"{target}/zarr.json")
    return True


def _metadata_first(name: str) -> tuple[Any, ...]:
    return not name.endswith(("zarr.json", ".zarray", ".zgroup")), name.count("/"), name
