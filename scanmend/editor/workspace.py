"""A workspace is what the editor was started on: either one scan, or the scans of an archive."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from scanmend.editor.document import Document, EditState
from scanmend.errors import InputError


class Standing(NamedTuple):
    """This says how a state of the open scan stands to the disk. It is judged anew for every answer to the page."""

    saved: bool = False
    approved: bool = False
    problems: tuple[str, ...] = ()  # what stands in the way of saving
    warnings: tuple[str, ...] = ()
    choices: tuple[tuple[str, str], ...] = ()  # the name and the label of each way around the problems
    outdated: bool = False  # if so, the session opens the scan again


class Workspace(ABC):
    is_archive = False
    number = 0  # of the open scan
    lapsed_warnings: tuple[str, ...] = ()  # those from opening the scan to which a Save has put an end

    def first(self) -> int:
        """Return the number of the scan to start on."""
        return 0

    def count(self) -> int:
        return len(self.scans())

    def overview(self) -> dict[str, Any] | None:
        """Return what the page shows of an archive as a whole."""
        return None

    def choose(self, name: str) -> None:
        """Take one of the choices that `standing` offered. A save follows."""
        raise InputError(f"{name!r} is not on offer")

    @abstractmethod
    def scans(self) -> list[dict[str, Any]]:
        """Return the `name` of each scan, and whether it is `approved`."""

    @abstractmethod
    def open(self, number: int) -> AbstractContextManager[Document]: ...

    @abstractmethod
    def standing(self, document: Document, state: EditState) -> Standing:
        """Judge a state of the open scan. This must be quick, and is not called while a save runs."""

    @abstractmethod
    def save(self, document: Document, state: EditState, *, approve: bool) -> str:
        """Save a state of the open scan, and return a sentence that tells the user what was done."""
