"""This module holds the planned work of one restoration, from which either kind of graph is made."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from dask.task_spec import Task

from scanmend.arrays import Ints
from scanmend.graphs.construct.chunked import ChunkedInputs
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.reference_plan import Area, ReferencePlan
from scanmend.graphs.plan.scan_plan import ScanPlan
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.batch import PlannedWindow
from scanmend.graphs.tasks.steps import WindowStep, window_steps
from scanmend.rect import Rect
from scanmend.stages.stage import Stage


@dataclass(frozen=True, eq=False)
class Work:
    """This says what is read, where the windows are, and which steps run on each."""

    stages: Sequence[Stage]
    inputs: ChunkedInputs
    plan: ScanPlan
    references: ReferencePlan | None
    copies: Ints

    @functools.cached_property
    def steps(self) -> dict[bool, list[WindowStep]]:
        """These are the steps of a window, by whether it refines a coarse fill."""
        has_references = self.references is not None
        return {each: window_steps(self.stages, refined=each, has_references=has_references) for each in (False, True)}

    def with_references(self, plan: WindowPlan, plans: Plans) -> PlannedWindow:
        return plan, self.references.for_window(plan, plans, self.copies) if self.references else None

    def rasters_for(self, windows: Sequence[PlannedWindow]) -> Task:
        """Return a task argument that gives all that these neighbouring windows read."""
        areas = [Area("scan", Rect.around(plan.reads() for plan, _ in windows) & self.inputs.whole)]
        areas += [area for _, references in windows if references for area in references.areas()]
        return self.inputs.rasters(areas)
