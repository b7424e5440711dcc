"""All that the tasks of one restoration are built from."""

from collections.abc import Sequence

from dask.task_spec import DataNode, Task

from scanmend.engine.sources import ChunkedArray
from scanmend.graphs.construct.chunked import ChunkedScan, reference_view
from scanmend.graphs.construct.survey import Survey
from scanmend.graphs.plan.damage_map import CELL
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.references import References
from scanmend.graphs.plan.scan_plan import ScanPlan
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.chain import chain_of
from scanmend.graphs.tasks.reference import WindowReferences
from scanmend.stages.layer_type import LayerType
from scanmend.stages.stage import Stage


class Work:
    def __init__(
        self,
        stages: Sequence[Stage],
        types: dict[str, LayerType],
        inputs: Inputs,
        references: References,
        survey: Survey | None,
        plan: ScanPlan,
    ) -> None:
        self.stages, self.types, self.survey, self.plan = stages, types, survey, plan
        self.scan, self.copies, self.tile = ChunkedScan(inputs), references.copies, plan.planner.side * CELL
        self.pictures = [each and ChunkedArray(each.pixels) for each in (references.guide, references.donor)]
        self.arrays = [*self.scan.arrays, *(each.array for each in self.pictures if each)]
        self.chains = {each: chain_of(stages, types, refined=each, referenced=bool(survey)) for each in (False, True)}

    def references_of(self, plan: WindowPlan, plans: Plans) -> Task | None:
        """To be nested in a window's task."""
        if not self.survey:
            return None
        reads = self.survey.reads(plan, plans, self.copies)
        views = reads.views(self.pictures[0], self.pictures[1], reference_view)
        sources = reads.sources and self.scan.view(reads.sources)
        return Task(None, WindowReferences, DataNode(None, reads), *views, sources)
