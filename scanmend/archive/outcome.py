"""An outcome says what became of one scan in one run."""

from enum import StrEnum
from typing import NamedTuple

from scanmend.restoration.record import Record


class Status(StrEnum):
    """A scan ends a run with one of these statuses. The report lists them in this order."""

    FAILED = "failed"
    NO_MASK = "no mask"
    WAITING = "waiting"
    TO_DO = "to do"
    RESTORED = "restored"
    UNCHANGED = "unchanged"


class Outcome(NamedTuple):
    name: str  # the master's path below the source
    status: Status
    note: str = ""
    output: str | None = None  # below the destination
    record: Record | None = None
