"""This module holds the planned work of one restoration, from which either kind of graph is made."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from dask.base import tokenize
from dask.task_spec import Task

from scanmend.arrays import Ints
from scanmend.graphs.construct.chunked import ChunkedInputs
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.reference_plan import Area, ReferencePlan
from scanmend.graphs.plan.scan_plan import ScanPlan
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks import assemble
from scanmend.graphs.tasks.batch import PlannedWindow
from scanmend.graphs.tasks.steps import WindowStep, layer_types, reads_damage, window_steps
from scanmend.rect import Rect
from scanmend.stages.layer_type import LayerType
from scanmend.stages.stage import Stage


@dataclass(frozen=True, eq=False)
class Work:
    """This says what is read, where the windows are, and which steps run on each."""

    stages: Sequence[Stage]
    identities: tuple[str, ...]  # of the stages
    inputs: ChunkedInputs
    plan: ScanPlan
    references: ReferencePlan | None
    copies: Ints

    @functools.cached_property
    def steps(self) -> dict[bool, list[WindowStep]]:
        """These are the steps of a window, by whether it refines a coarse fill."""
        has_references = self.references is not None
        steps = {each: window_steps(self.stages, refined=each, has_references=has_references) for each in (False, True)}
        for number, identity in enumerate(self.identities, start=1):
            steps[False][number] = steps[False][number]._replace(identity=identity)
        return steps

    @functools.cached_property
    def types(self) -> dict[str, LayerType]:
        """These are the types of the layers that the stages give."""
        return layer_types(self.stages)

    @functools.cached_property
    def start(self) -> str:
        """This is a token of all but the stages. Works with one start have the same windows, and load them alike."""
        planner = self.plan.planner
        names = [array.name for array in self.inputs.arrays]
        fit = self.references and (self.references.guide, self.references.donor, bool(self.references.donor_areas))
        given = [(layer.name, repr(layer.kind)) for layer, _ in self.inputs.layers]
        loading = self.inputs.settings, reads_damage(self.stages)
        return tokenize(names, loading, planner.side, planner.context, fit, self.copies, given)

    def steps_to(self, layer: str, *, refined: bool) -> list[WindowStep]:
        """List the steps that give a window's share of a layer.

        For an intermediate layer these are the window's steps up to the last stage that gives it, and one more.
        """
        steps = self.steps[refined]
        if layer == "restored":
            return steps
        kind = self.types[layer]
        stages = [stage for stage in self.stages if stage.refines_coarse_fill or not refined]
        last = max((number for number, stage in enumerate(stages, start=1) if layer in stage.gives), default=0)
        if not last:
            return [steps[0], WindowStep("layer", functools.partial(assemble.cut_coarse_fill, kind), layer)]
        cut = assemble.series_of if kind.length is not None else assemble.cut_owned if refined else assemble.cut_layer
        return [*steps[: last + 1], WindowStep("layer", functools.partial(cut, layer, kind), layer)]

    def with_references(self, plan: WindowPlan, plans: Plans) -> PlannedWindow:
        return plan, self.references.for_window(plan, plans, self.copies) if self.references else None

    def rasters_for(self, windows: Sequence[PlannedWindow]) -> Task:
        """Return a task argument that gives all that these neighbouring windows read."""
        areas = [Area("scan", Rect.around(plan.reads() for plan, _ in windows) & self.inputs.whole)]
        areas += [area for _, references in windows if references for area in references.areas()]
        return self.inputs.rasters(areas)
