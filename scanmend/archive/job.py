"""A job holds the settings of an archive run, and the rules that change them for some scans."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pathspec import GitIgnoreSpec

from scanmend.archive.job_pipeline import JobPipeline
from scanmend.restoration.request import Detection
from scanmend.restoration.sidecars import folded


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """These settings say how one scan is restored. Each field is a key of the job file."""

    pipeline: JobPipeline = field(default_factory=lambda: JobPipeline.named("default"))
    seed: int = 0
    page: int | None = None
    masks: Path | None = None
    mask: Path | None = None
    stains: Path | None = None
    stain: Path | None = None
    protect: Path | None = None
    guides: Path | None = None
    guide: Path | None = None
    donors: Path | None = None
    donor: Path | None = None
    guide_page: int | None = None
    donor_page: int | None = None
    detect: tuple[Detection, dict[str, Path]] | None = None  # the parameters, and the user's own files by their roles
    mask_color: tuple[int, int, int] | None = None
    mask_tolerance: float | None = None
    mask_page: int | None = None
    mask_layer: str | int | None = None
    mask_channel: str | int | None = None
    painted: tuple[int, int, int] | None = None
    mask_alpha: bool = False
    invert_mask: bool = False
    soft_mask: bool = False
    grow: int = 0
    format: str | None = None  # a suffix; None for that of the scan
    pyramid: bool = False
    compression: str | None = None  # of the outputs that are TIFF
    xmp_history: bool = True
    settle: float = 0
    skip: bool = False


@dataclass(frozen=True)
class Rule:
    """A rule changes some settings for the scans whose paths match its patterns."""

    patterns: GitIgnoreSpec  # matched against names without regard to case or the encoding of accents
    changes: dict[str, Any]
    texts: tuple[str, ...] = ()  # the patterns as they were written

    def matches(self, name: str) -> bool:
        return self.patterns.match_file(folded(name))


@dataclass(frozen=True, kw_only=True)
class ClusterSettings:
    scheduler: str | None = None
    workers: int | None = None
    scans_at_once: int | None = None


@dataclass(frozen=True)
class Job:
    base: ScanSettings = field(default_factory=ScanSettings)
    rules: tuple[Rule, ...] = ()
    cluster: ClusterSettings = field(default_factory=ClusterSettings)

    def settings(self, name: str) -> ScanSettings:
        """Return the settings for a scan, given its path below the source. Every matching rule applies, in order."""
        changes: dict[str, Any] = {}
        for rule in self.rules:
            changes |= rule.changes if rule.matches(name) else {}
        return dataclasses.replace(self.base, **changes) if changes else self.base

    def companion_places(self) -> set[Path]:
        """Return the files and folders that the job names as masks, guides or donors. They are not scans."""
        tables = (vars(self.base), *(rule.changes for rule in self.rules))
        keys = ("mask", "masks", "stain", "stains", "protect", "guide", "guides", "donor", "donors")
        return {table[key] for table in tables for key in keys if table.get(key)}
