"""Filling single windows just as the graph of the whole scan does, and keeping those that a stroke left alone."""

import pickle
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Pixels
from scanmend.editor.cache import Budget, digest
from scanmend.editor.preview.planning import Planner, Plans
from scanmend.editor.preview.surveying import Surveyor
from scanmend.editor.strokes.masks import Computed, Masks
from scanmend.engine.cache import Cache
from scanmend.graphs.construct.survey import Survey
from scanmend.graphs.declare.pipeline import Pipeline, layer_types
from scanmend.graphs.plan.inputs import Settings
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks import window
from scanmend.graphs.tasks.chain import chain_of, heeds
from scanmend.graphs.tasks.loading import load
from scanmend.graphs.tasks.reference import Reads
from scanmend.graphs.tasks.view import View
from scanmend.graphs.tasks.window import Fill
from scanmend.rect import Rect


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
        self,
        masks: Masks,
        protects: bool,
        name: str,
        pipeline: Pipeline,
        settings: Settings,
        surveyor: Surveyor,
        caches: FillCaches,
    ) -> None:
        self.masks, self.name, self.stages, self.caches = masks, name, pipeline.stages, caches
        self.planner, self.keys = Planner(masks, pipeline, protects), dict[WindowKey, str]()
        self.settings = settings._replace(hide_excluded=self.planner.hide_excluded)
        self.widening = None if self.planner.widened is None else digest(np.packbits(self.planner.widened).tobytes())
        self.mask = Computed(masks.whole.shape, masks.dtype, "mask", self.planner.mask)
        self.exclude = Computed(masks.whole.shape, bool, "exclude", masks.protected) if protects else None
        self.surveyor, self.surveying = surveyor, threading.Lock()
        self.survey: Survey | None = None

    def key(self, plan: WindowPlan, plans: Plans) -> str:
        """Of all that the window's fill depends on."""
        if plan.key not in self.keys:
            earlier = [self.key(plans[key], plans) for key in (*plan.after, *plan.coarser)]
            method = self.name, self.settings.seed, self.settings.hide_excluded, self._followed(plan, plans)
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
        return self.caches.fills.get(key, lambda: self._run(plan, plans, after, coarser)) if budget.allows() else None

    def _run(self, plan: WindowPlan, plans: Plans, after: list[Fill], coarser: list[Fill]) -> Filled:
        """The tasks that `build_graph` makes for a window, one after the other."""
        reads = self._reads(plan, plans)
        chain = chain_of(self.stages, layer_types(self.stages), refined=plan.key.refined, referenced=bool(reads))
        references = self.surveyor.window_references(reads, self._view) if reads else None
        state = load(plan, self._view(plan.reads()), after, coarser, chain.textured, references)
        for stage in chain.stages:
            state = window.run_stage(stage, chain.types, state)
        return Filled(window.finish(chain.result, state), state.owned.original)

    def _view(self, rect: Rect) -> View:
        return View(self.masks.scan, self.mask, self.exclude, self.settings, rect & self.masks.whole)

    def _reads(self, plan: WindowPlan, plans: Plans) -> Reads | None:
        copies = self.masks.copies(plan.rect.scaled(plan.key.scale))
        if not (self.surveyor.references or len(copies)):
            return None
        with self.surveying:
            self.survey = self.survey or self.surveyor.survey(self.masks, self._view, self._version, heeds(self.stages))
        return self.survey.reads(plan, plans, copies)

    def _followed(self, plan: WindowPlan, plans: Plans) -> str | None:
        """Stands for all that the references add to a window."""
        reads = self._reads(plan, plans)
        return digest(pickle.dumps(reads), reads.sources and self._version(reads.sources)) if reads else None

    def _version(self, rect: Rect) -> str:
        versions = [self.masks.version(index) for index in self.masks.tiles(rect)]
        return digest(rect, self.widening, self.settings.hide_excluded, versions)

    def _masks_under(self, plan: WindowPlan) -> str:
        """A stroke elsewhere in a tile must not cost an ordinary window its fill, so its masks are compared."""
        rect = plan.reads() & self.masks.whole
        versions = self._version(rect)
        if plan.key.refined or plan.key.scale > 1:
            return versions
        return self.caches.digests.get(versions, lambda: self._contents(rect))

    def _contents(self, rect: Rect) -> str:
        planes = self.mask.read(rect), self.masks.protected(rect)
        return digest(*((np.packbits(plane) if plane.dtype == bool else plane).tobytes() for plane in planes))
