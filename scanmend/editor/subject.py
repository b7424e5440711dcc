"""What the editor was started on: one scan, or the scans of an archive."""

from contextlib import AbstractContextManager
from typing import Protocol

from scanmend.editor.document import Document, Moment


class Subject(Protocol):
    is_archive: bool

    def scans(self) -> list[tuple[str, bool]]:
        """The name of each, and whether it is approved."""

    def open(self, number: int) -> AbstractContextManager[Document]: ...

    def save(self, number: int, document: Document, moment: Moment, *, approve: bool) -> str:
        """Gives a sentence on what was done."""

    def saved(self, number: int) -> tuple[str | None, bool]:
        """The digest of the steps that were last saved, and whether they were approved. The scan is open."""
