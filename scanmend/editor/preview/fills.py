"""Filling single windows just as the graph of the whole scan does, and keeping those that a stroke left alone."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Pixels
from scanmend.editor.cache import Budget, Cache, digest
from scanmend.editor.preview.planning import Planner, Plans
from scanmend.editor.strokes.masks import Computed, Masks
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.plan.inputs import Settings
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks import refined, window
from scanmend.graphs.tasks.view import View
from scanmend.graphs.tasks.window import Fill
from scanmend.rect import Rect
from scanmend.stages.layer_type import STANDARD


class Filled(NamedTuple):
    fill: Fill
    original: Pixels  # the values that it replaces

    def size(self) -> int:
        return sum(array.nbytes for array in (*self.fill, self.original) if array is not None)


@dataclass(frozen=True)
class FillCaches:
    fills: Cache[Filled] = field(default_factory=lambda: Cache(128, Filled.size))
    digests: Cache[str] = field(default_factory=lambda: Cache(8))


class Fills:
    """Of the masks, the pipeline and the seed of one moment."""

    def __init__(
        self, masks: Masks, protects: bool, name: str, pipeline: Pipeline, settings: Settings, caches: FillCaches
    ) -> None:
        self.masks, self.name, self.stages, self.caches = masks, name, pipeline.stages, caches
        self.planner, self.keys = Planner(masks, pipeline, protects), dict[WindowKey, str]()
        self.settings = settings._replace(hide_excluded=self.planner.hide_excluded)
        self.widening = None if self.planner.widened is None else digest(np.packbits(self.planner.widened).tobytes())
        self.mask = Computed(masks.whole.shape, masks.dtype, "mask", self.planner.mask)
        self.exclude = Computed(masks.whole.shape, bool, "exclude", masks.protected) if protects else None

    def key(self, plan: WindowPlan, plans: Plans) -> str:
        """Of all that the window's fill depends on."""
        if plan.key not in self.keys:
            earlier = [self.key(plans[key], plans) for key in (*plan.after, *plan.coarser)]
            method = self.name, self.settings.seed, self.settings.hide_excluded
            cells = plan.owned.tobytes(), plan.worked.tobytes()
            self.keys[plan.key] = digest(method, plan.key, plan.rect, *cells, self._masks_under(plan), earlier)
        return self.keys[plan.key]

    def filled(self, plan: WindowPlan, plans: Plans, budget: Budget) -> Filled | None:
        """None if the time ran out first."""
        if ready := self.caches.fills.peek(key := self.key(plan, plans)):
            return ready
        earlier = []
        for other in (*plan.after, *plan.coarser):
            if (each := self.filled(plans[other], plans, budget)) is None:
                return None
            earlier.append(each.fill)
        after, coarser = earlier[: len(plan.after)], earlier[len(plan.after) :]
        return self.caches.fills.get(key, lambda: self._run(plan, after, coarser)) if budget.allows() else None

    def _run(self, plan: WindowPlan, after: list[Fill], coarser: list[Fill]) -> Filled:
        """The tasks that `build_graph` makes for a window, one after the other."""
        view = View(self.masks.scan, self.mask, self.exclude, self.settings, plan.reads() & self.masks.whole)
        if plan.key.refined:
            textured = refined.copies_texture(self.stages)
            stages, types = refined.refining_stages(textured), STANDARD
            state, result = refined.load(plan, view, after, coarser, textured), "restored"
        else:
            stages = self.stages
            types = {name: stage.layer_type(name) for stage in reversed(stages) for name in stage.gives}
            state, result = window.load(plan, view, after), "restored" if "restored" in types else "image"
        for stage in stages:
            state = window.run_stage(stage, types, state)
        return Filled(window.finish(result, state), state.owned.original)

    def _masks_under(self, plan: WindowPlan) -> str:
        """A stroke elsewhere in a tile must not cost an ordinary window its fill, so its masks are compared."""
        rect = plan.reads() & self.masks.whole
        versions = digest(rect, self.widening, [self.masks.version(index) for index in self.masks.tiles(rect)])
        if plan.key.refined or plan.key.scale > 1:
            return versions
        return self.caches.digests.get(versions, lambda: self._contents(rect))

    def _contents(self, rect: Rect) -> str:
        planes = self.mask.read(rect), self.masks.protected(rect)
        return digest(*((np.packbits(plane) if plane.dtype == bool else plane).tobytes() for plane in planes))
