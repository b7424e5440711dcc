"""What a job asks for, and which of its rules hold for a scan."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from pathspec import GitIgnoreSpec

from scanmend.graphs.description import describe
from scanmend.graphs.named import get_pipeline
from scanmend.graphs.pipeline import Pipeline
from scanmend.restoration.order import Detection


@dataclass(frozen=True)
class Method:
    pipeline: Pipeline

    @cached_property
    def description(self) -> dict[str, Any]:
        return describe(self.pipeline)


@dataclass(frozen=True, kw_only=True)
class Treatment:
    """Each field is a key of the job file."""

    pipeline: Method = field(default_factory=lambda: Method(get_pipeline("default")))
    seed: int = 0
    page: int | None = None
    masks: Path | None = None
    mask: Path | None = None
    protect: Path | None = None
    detect: tuple[Detection, Path | None] | None = None  # with the model
    mask_color: tuple[int, int, int] | None = None
    painted: tuple[int, int, int] | None = None
    mask_alpha: bool = False
    invert_mask: bool = False
    soft_mask: bool = False
    grow: int = 0
    format: str | None = None  # a suffix; None for that of the scan
    pyramid: bool = False
    settle: float = 0
    skip: bool = False


@dataclass(frozen=True)
class Rule:
    patterns: GitIgnoreSpec  # in lower case
    changes: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Cluster:
    scheduler: str | None = None
    workers: int | None = None
    scans_at_once: int | None = None


@dataclass(frozen=True)
class Job:
    base: Treatment = field(default_factory=Treatment)
    rules: tuple[Rule, ...] = ()
    cluster: Cluster = field(default_factory=Cluster)

    def treatment(self, name: str) -> Treatment:
        """For a scan's path below the source. Every rule that matches applies, in order."""
        changes: dict[str, Any] = {}
        for rule in self.rules:
            changes |= rule.changes if rule.patterns.match_file(name.lower()) else {}
        return dataclasses.replace(self.base, **changes) if changes else self.base

    def mask_places(self) -> set[Path]:
        """The files and folders that hold masks, and so no scans."""
        tables = (vars(self.base), *(rule.changes for rule in self.rules))
        return {table[key] for table in tables for key in ("mask", "masks", "protect") if table.get(key)}
