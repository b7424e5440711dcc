"""A workspace is what the editor was started on: either one scan, or the scans of an archive."""

from contextlib import AbstractContextManager
from typing import Protocol

from scanmend.editor.document import Document, EditState


class Workspace(Protocol):
    is_archive: bool

    def scans(self) -> list[tuple[str, bool]]:
        """Return the name of each scan, and whether it is approved."""

    def open(self, number: int) -> AbstractContextManager[Document]: ...

    def save(self, number: int, document: Document, state: EditState, *, approve: bool) -> str:
        """Save a state of the open scan, and return a sentence that tells the user what was done."""

    def saved(self, number: int) -> tuple[str | None, bool]:
        """Return the digest of the open scan's last saved actions, and whether they were approved."""
