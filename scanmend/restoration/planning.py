"""The third step of a restoration plans the windows of each frame, and tells how much work they are."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.engine.scheduling import local_threads
from scanmend.errors import warn
from scanmend.graphs.declare.application import AppliedPipeline, Totals, apply_to_frame
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.tasks.steps import reads_damage
from scanmend.io.stack import Stack
from scanmend.restoration.finding import FoundDamage
from scanmend.restoration.lifting import stored
from scanmend.restoration.memory import NO_LIMIT, MemoryLimit
from scanmend.restoration.opening import OpenedScan
from scanmend.stages.detect.census import Census


class PlanSummary(NamedTuple):
    """This holds the totals of all frames, and the most damaged frame, which stands for a stack in its record."""

    totals: Totals
    frames: int
    pixels: int
    scan: xr.DataArray
    mask: xr.DataArray
    stains: xr.DataArray | None
    detector: dict[str, Any] | None
    census: Census | None
    page: int | None
    place: dict[str, int]  # along each axis of the stack, from 0; empty for a single picture
    stained_pixels: int | None  # None if there is no mask of stains
    reads_damage: bool  # whether the pipeline read the values under its mask

    def in_words(self) -> str:
        """Say how many pixels were changed, and how."""
        damaged = self.totals.damaged_pixels
        done = [f"stains lifted from {self.stained_pixels:,} pixels"] if self.stained_pixels else []
        if damaged or not done:
            done.append(f"{damaged:,} pixels {'corrected' if self.reads_damage else 'filled'}")
        return " and ".join(done)


@dataclass(frozen=True, eq=False)
class RestorationPlan:
    opened: OpenedScan
    found: FoundDamage
    frames: list[AppliedPipeline]

    @property
    def is_damaged(self) -> bool:
        return any(frame.damage.any() for frame in self.frames)

    @property
    def is_stained(self) -> bool:
        return any(frame.lifting.damage.any() for frame in self.frames if frame.lifting)

    @property
    def reads_damage(self) -> bool:
        return reads_damage(self.frames[0].work.stages)

    def uses(self, role: str) -> bool:
        """Tell whether any frame is filled with a "guide", or with a "donor"."""
        return any(getattr(frame.work.references, role, None) for frame in self.frames)

    def filled(self) -> Stack:
        """Return the restored frames. They are lazy, so their windows are filled while they are written."""
        return self.opened.stack.with_frames([frame.layers.restored for frame in self.frames])

    @functools.cached_property
    def summary(self) -> PlanSummary:
        """This sums the work up. It reads all of each mask, and warns of one that is unlikely to be meant."""
        counts = [frame.totals.damaged_pixels for frame in self.frames]
        stained = [frame.lifting.totals.damaged_pixels for frame in self.frames if frame.lifting]
        ranks = counts if any(counts) or not stained else stained
        worst = ranks.index(max(ranks))
        masks = self.found.masks
        share = counts[worst] / masks[worst].size
        if share > 0.5 and not self.reads_damage:  # a mask of stains is meant to be loose
            warn(f"{share:.0%} of the picture is masked; if the mask is the wrong way round, try --invert-mask")
        if not share and self.opened.why_empty:
            warn(f"the mask is empty, so nothing is filled: {self.opened.why_empty}")
        if stained and not any(stained):
            warn(f"the mask of stains marks nothing, so none is lifted from {self.opened.name}")
        sizes = self.opened.stack.sizes
        place = np.unravel_index(worst, list(sizes.values())) if sizes else ()
        return PlanSummary(
            totals=Totals.of_stack([frame.totals for frame in self.frames]),
            frames=len(self.frames),
            pixels=sum(mask.size for mask in masks),
            scan=self.opened.frames[worst].scan,
            mask=masks[worst],
            stains=self.found.stains[worst],
            detector=self.found.detectors[worst],
            census=self.found.census,
            page=self.opened.frames[worst].page,
            place=dict(zip(sizes, map(int, place), strict=True)),
            stained_pixels=sum(stained) if stained else None,
            reads_damage=self.reads_damage,
        )

    def warn_early(self) -> None:
        """Warn of an unlikely mask before the work begins. A large mask that looks right is not read further yet."""
        is_small = any(len(frame.work.plan.parts) == 1 for frame in self.frames)
        if is_small or not self.is_damaged or any(next(frame.damage.by_part()).share > 0.5 for frame in self.frames):
            _ = self.summary

    def fitting_workers(self, limit: MemoryLimit) -> int:
        """Return the number of workers that was asked for, or as many as fit a memory limit."""
        if not limit.size:
            return local_threads()
        totals = self.summary.totals
        return limit.workers(self.opened.name, totals.base_bytes, totals.worker_bytes)


def plan_frames(
    pipeline: Pipeline,
    opened: OpenedScan,
    found: FoundDamage,
    *,
    seed: int,
    folder: Path | None,
    limit: MemoryLimit = NO_LIMIT,
) -> RestorationPlan:
    """Plan each frame. Any stains are lifted now, into `folder`. Without one the plan can only be counted."""

    def lifted(lifting: AppliedPipeline) -> da.Array:
        return stored(lifting, folder, opened.name, limit) if folder else lifting.given.scan

    frames = [
        apply_to_frame(
            pipeline.stages,
            pipeline.tile,
            frame.scan,
            mask,
            seed=seed,
            soft_mask=opened.soft_mask,
            nan_is_damage=True,
            exclude=frame.exclude,
            guide=frame.guide,
            donor=frame.donor,
            copies=opened.copies,
            stains=stains,
            lifted=lifted,
        )
        for frame, mask, stains in zip(opened.frames, found.masks, found.stains, strict=True)
    ]
    return RestorationPlan(opened, found, frames)
