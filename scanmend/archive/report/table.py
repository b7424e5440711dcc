"""This module writes the report's rows as a CSV file, for a spreadsheet or a script."""

import csv
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from scanmend.errors import first_line, warn
from scanmend.io.storage.work_folder import staged

NAME = "scans.csv"
COLUMNS = ("scan", "outcome", "attention", "filled_share", "review", "cause")
NOT_ASSESSED = "not assessed"
FORMULA = re.compile(r"[\s'=+\-@＝＋－＠]")
LETTERED_SUFFIX = re.compile(r"\.(?!e\d+\Z)[a-z]\w*\Z", re.IGNORECASE)


def write_table(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """Write the table. One that a person has made their own, or has open, is left alone with a warning."""
    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *map(_cells, rows)])
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"  # Excel takes UTF-8 only with its signature
    try:
        if os.path.lexists(path) and not _has_our_columns(path):
            warn(f"{path} has other columns than scanmend writes, so it is not brought up to date; move it away")
            return
        with staged(path) as file:
            file.write_bytes(text.getvalue().encode(encoding, errors="backslashreplace"))
    except OSError as error:
        warn(f"{path} is not brought up to date: {first_line(error)}")


def _has_our_columns(path: Path) -> bool:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return tuple(re.findall(r"\w+", file.readline(1024))) == COLUMNS


def _cells(row: dict[str, Any]) -> list[str]:
    name = row["name"]
    return [
        _as_text(name) if LETTERED_SUFFIX.search(name) else f"'{name}",  # 007 or 1-2 would become a number or a date
        row["status"],
        " ".join(row.get("attention", ())) or (NOT_ASSESSED if row.get("unassessed") else ""),
        _decimal(row.get("share")),
        row.get("review", ""),
        _as_text(row.get("note") or "; ".join(row.get("warnings", ()))),
    ]


def _decimal(share: float | None) -> str:
    return "" if share is None else f"{share:.9f}".rstrip("0").rstrip(".")


def _as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would take for a formula."""
    return f"'{cell}" if FORMULA.match(cell) else cell
