"""The strokes file has one line of JSON that identifies the scan, and then one for each action, even an undo.

It is only ever appended to, and each line is on the disk before the page is told that the action was accepted. Its
text is also kept in memory, from which it is written again if it is deleted.
"""

import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scanmend.editor.strokes.actions import Action, Entry, parse
from scanmend.errors import InputError
from scanmend.io.storage.work_folder import staged
from scanmend.rect import Rect

FORMAT = "scanmend strokes"
FORMAT_VERSION = 1
NAME = "strokes.jsonl"
COMPARED = 4096  # bytes


class StrokesFile:
    """This reads and appends to a strokes file, which the first action creates. The caller must hold the lock."""

    def __init__(self, folder: Path, whole: Rect, sample: str) -> None:
        self.path = folder / NAME
        self.whole = whole
        self.text = bytearray()
        self.scan = {"width": whole.right, "height": whole.bottom, "sample_sha256": sample}

    def read(self) -> Iterator[tuple[Action, bytes]]:
        """Yield each action with its line. An incomplete last line was never confirmed to the page, and is skipped."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            self._check(first := file.readline(2**16))
            self.text += first
            for number, line in enumerate(file, start=2):
                if line.endswith(b"\n"):
                    try:
                        action = parse(_loaded(line), self.whole)
                    except InputError as error:
                        raise InputError(f"line {number} of {self.path} is damaged: {error}") from None
                    self.text += line
                    yield action, line

    def append(self, entry: Entry) -> bytes:
        if not self.text:
            self._write(header := _line({"format": FORMAT, "version": FORMAT_VERSION} | self.scan))
            self.text += header
        with self.path.open("r+b") as file:
            file.truncate(file.seek(len(self.text)))  # whatever a kill or a full disk left of a line
            file.write(line := _line(entry))
            file.flush()
            os.fsync(file.fileno())
        self.text += line
        return line

    def is_intact(self) -> bool:
        """Tell whether the file still ends as it was written."""
        end = self.text[-COMPARED:]
        try:
            with self.path.open("rb") as file:
                file.seek(len(self.text) - len(end))
                return file.read(len(end)) == end
        except FileNotFoundError:
            return not self.text

    def write_again(self) -> None:
        self._write(bytes(self.text))

    def _write(self, text: bytes) -> None:
        if self.path.exists():  # it holds somebody else's strokes
            self.path.rename(self.path.with_name(f"replaced-{uuid.uuid4().hex[:12]}.jsonl"))
        with staged(self.path) as new:
            new.write_bytes(text)

    def _check(self, line: bytes) -> None:
        header = _loaded(line)
        if not isinstance(header, dict) or header.get("format") != FORMAT or not line.endswith(b"\n"):
            raise InputError(f"{self.path} is not a scanmend strokes file; move it away")
        if header.get("version") != FORMAT_VERSION:
            raise InputError(f"{self.path} is of version {header.get('version')!r}, which needs a newer scanmend")
        if any(header.get(name) != value for name, value in self.scan.items()):
            raise InputError(f"the strokes in {self.path.parent} were painted on another scan; move that folder away")


def _line(entry: Entry) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _loaded(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
