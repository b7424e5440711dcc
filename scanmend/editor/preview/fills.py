"""This module fills the windows that the page shows, and keeps the fills that a stroke left alone.

The planner, the plan of the references and the steps of a window are those that Save uses. Only the masks come from
the strokes in memory, and the steps run in the thread that asks for them. As in Save, any stains are lifted
first, by fills of their own, and the holes are filled from the lifted scan.
"""

import functools
import math
import pickle
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Ints, Pixels, marked
from scanmend.editor.cache import Budget, digest
from scanmend.editor.strokes.masks import Computed, LiftingMasks, Masks
from scanmend.engine.cache import Cache
from scanmend.engine.rasters import Raster, raster_behind
from scanmend.graphs.declare.named import get_pipeline
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.plan.damage_map import CELL, Counts, Damage, DamageMap
from scanmend.graphs.plan.exclusion import Widening, plan_widening, widened_mask
from scanmend.graphs.plan.inputs import Settings
from scanmend.graphs.plan.planner import Planner, Plans, context_of
from scanmend.graphs.plan.reference_plan import CropRequest, ReferencePlan, WindowReferences, plan_references
from scanmend.graphs.plan.references import Reference, References
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.graphs.tasks.loading import WindowInputs
from scanmend.graphs.tasks.steps import reads_damage, run_steps, window_steps
from scanmend.graphs.tasks.view import InputRasters
from scanmend.rect import Rect
from scanmend.stages.prepare.fill import Fill
from scanmend.stages.reference.crop import Crop


class PreviewFill(NamedTuple):
    fill: Fill
    original: Pixels  # the values that it replaces; none on a reduced scan, whose fills are never shown

    def size(self) -> int:
        return sum(array.nbytes for array in (*self.fill, self.original) if array is not None)


@dataclass(frozen=True)
class FillCaches:
    """These caches hold what is kept from one stroke to the next."""

    fills: Cache[PreviewFill] = field(default_factory=lambda: Cache(128, PreviewFill.size))
    digests: Cache[str] = field(default_factory=lambda: Cache(8))
    crops: Cache[Crop] = field(default_factory=lambda: Cache(96, lambda crop: crop.values.nbytes + crop.valid.nbytes))


class PaintedDamage(Damage):
    """This counts the editor's mask, in which the protected pixels of the `widened` cells are damage too."""

    def __init__(self, masks: Masks, widened: Flags | None = None) -> None:
        self.masks = masks
        self.widened = widened
        self.shape = masks.whole.shape

    def counts_in(self, cells: Rect) -> Counts:
        counts = self.masks.cells(cells)
        if self.widened is not None:
            counts += self.masks.cells(cells, protected=True) * self.widened[cells.slices]
        return counts

    def mask(self, rect: Rect) -> Pixels:
        mask = self.masks.damage(rect)
        return mask if self.widened is None else widened_mask(mask, self.masks.protected(rect), self.widened, rect)


class Fills:
    """These are the fills for one state of the masks, the pipeline and the seed.

    Each is made when it is first shown.
    """

    def __init__(
        self,
        masks: Masks,
        protects: bool,
        name: str,
        pipeline: Pipeline,
        settings: Settings,
        references: References,
        caches: FillCaches,
    ) -> None:
        self.masks = masks
        self.name = name
        self.stages = pipeline.stages
        self.references = references
        self.caches = caches
        self.reads_damage = reads_damage(self.stages)
        self.lifting = None
        if masks.has_stains and not isinstance(masks, LiftingMasks):
            plain = settings._replace(seed=0, soft=False)
            self.lifting = Fills(masks.for_lifting, True, "", get_pipeline("stain"), plain, references, caches)
        widened, hide_excluded = _widening(masks) if protects else Widening()
        self.widening = None if widened is None else digest(np.packbits(widened).tobytes())
        self.settings = settings._replace(hide_excluded=hide_excluded)
        damage = PaintedDamage(masks, widened)
        self.planner = Planner(damage, pipeline.tile, context_of(self.stages))
        shape = masks.whole.shape
        mask = Computed(shape, masks.dtype, "mask", damage.mask)
        exclude = Computed(shape, bool, "exclude", masks.protected) if protects else None
        guide, donor = map(_raster, (references.guide, references.donor))
        scan = masks.scan
        if self.lifting:
            scan = Computed(scan.shape, scan.dtype, "lifted", self.lifting.read)
        self.rasters = InputRasters(self.settings, shape, scan, mask, exclude, guide, donor)
        self.keys: dict[WindowKey, str] = {}
        self.lock = threading.Lock()

    def windows(self, rect: Rect) -> tuple[list[WindowPlan], Plans]:
        """Return the windows that deliver pixels of a rectangle, and a table that also has all that they wait for."""
        cells = rect.reduced(CELL)
        if (damage := PaintedDamage(self.masks)).crop(cells).share == 1:
            damage.check_something_is_known("the stain mask" if isinstance(self.masks, LiftingMasks) else "the mask")
        plans = self.planner.windows(rect)
        return [plan for plan in plans.values() if plan.key.scale == 1 and plan.owns_any(cells)], plans

    def key(self, plan: WindowPlan, plans: Plans) -> str:
        """Return a digest of all that a window's fill depends on."""
        if plan.key not in self.keys:
            earlier = [self.key(plans[key], plans) for key in plan.waits_for]
            references = self._references_of(plan, plans)
            copied = references and references.copied and self._version(references.copied.rect)
            method = self.name, self.settings.seed, self.settings.colours, self.settings.hide_excluded
            place = plan.key, plan.rect, plan.owned.tobytes(), plan.worked.tobytes()
            masks = self._masks_under(plan)
            self.keys[plan.key] = digest(method, *place, masks, pickle.dumps(references), copied, earlier)
        return self.keys[plan.key]

    def filled(self, plan: WindowPlan, plans: Plans, budget: Budget) -> PreviewFill | None:
        """Return a window's fill, or None if the time ran out first."""
        key = self.key(plan, plans)
        if ready := self.caches.fills.peek(key):
            return ready
        earlier = []
        for other in plan.waits_for:
            if (each := self.filled(plans[other], plans, budget)) is None:
                return None
            earlier.append(each.fill)
        return self.caches.fills.get(key, lambda: self._run(plan, plans, earlier)) if budget.allows() else None

    def changes(self, ready: PreviewFill, rect: Rect) -> tuple[Ints, Ints, Pixels, Pixels]:
        """Return the rows and columns in a rectangle that a fill changes, with their new and their old values."""
        (ys, xs, values, _), original = ready
        inside = (ys >= rect.top) & (ys < rect.bottom) & (xs >= rect.left) & (xs < rect.right)
        if self.widening and inside.any():  # protected pixels that were filled only to reach the damage
            box = Rect(int(ys.min()), int(xs.min()), int(ys.max()) + 1, int(xs.max()) + 1)
            inside &= self.masks.damage(box)[ys - box.top, xs - box.left] != 0
        return ys[inside] - rect.top, xs[inside] - rect.left, values[inside], original[inside]

    def read(self, rect: Rect) -> Pixels:
        """Return a rectangle of the result, however long its fills take."""
        pixels = self.rasters.scan.read(rect).copy()
        wanted, plans = self.windows(rect)
        for plan in wanted:
            ready = self.filled(plan, plans, Budget(math.inf))
            assert ready is not None
            ys, xs, values, _ = self.changes(ready, rect)
            pixels[ys[:, None], xs[:, None], list(self.settings.colours)] = values
        return pixels

    def _run(self, plan: WindowPlan, plans: Plans, earlier: list[Fill]) -> PreviewFill:
        references = self._references_of(plan, plans)
        steps = window_steps(self.stages, refined=plan.key.refined, has_references=references is not None)
        fill = run_steps(steps, WindowInputs(plan, references, self.rasters, earlier))
        if plan.key.scale > 1:
            return PreviewFill(fill, np.empty(0))
        own = fill.within(plan.extent)
        original = self.rasters.scan.read(plan.extent)[own.ys, own.xs][:, list(self.settings.colours)]
        return PreviewFill(fill, marked(original) if original.dtype == bool else original)

    def _references_of(self, plan: WindowPlan, plans: Plans) -> WindowReferences | None:
        copies = self.masks.copies(plan.rect.scaled(plan.key.scale))
        if self.reads_damage or not (self.references or len(copies)):
            return None
        with self.lock:
            reference_plan = self._reference_plan
        return reference_plan.for_window(plan, plans, copies)

    @functools.cached_property
    def _reference_plan(self) -> ReferencePlan:
        searches_donor = any(stage.searches_donor for stage in self.stages)
        damage = PaintedDamage(self.masks)
        return plan_references(self.references, damage, self._read_crops, searches_donor=searches_donor)

    def _read_crops(self, requests: Sequence[CropRequest]) -> list[Crop]:
        """Read samples of the scan and the references. Only those under a new stroke are read again."""

        def read(request: CropRequest) -> Crop:
            version = self._version(request.area.rect) if request.area.role == "scan" else None
            return self.caches.crops.get((request, version), lambda: self.rasters.crop(request))

        return list(map(read, requests))

    def _version(self, rect: Rect) -> str:
        """Return a digest that changes with any stroke in the editor's tiles under a rectangle, and with its stains."""
        versions = [self.masks.version(index) for index in self.masks.tiles(rect)]
        method = self.settings.hide_excluded, self.settings.colours
        return digest(rect, self.widening, method, versions, self._lifted_under(rect))

    def _lifted_under(self, rect: Rect) -> list[str]:
        """Return the keys of the fills that lift stains in a rectangle."""
        if self.lifting is None:
            return []
        wanted, plans = self.lifting.windows(rect & self.masks.whole)
        return [self.lifting.key(plan, plans) for plan in wanted]

    def _masks_under(self, plan: WindowPlan) -> str:
        """Return a digest of a window's masks. An ordinary window keeps its fill after a stroke beside it."""
        rect = plan.reads() & self.masks.whole
        version = self._version(rect)
        if plan.key.refined or plan.key.scale > 1:
            return version
        return self.caches.digests.get(version, lambda: self._contents(rect))

    def _contents(self, rect: Rect) -> str:
        planes = self.rasters.mask.read(rect), self.masks.protected(rect)
        packed = ((np.packbits(plane) if plane.dtype == bool else plane).tobytes() for plane in planes)
        return digest(*packed, self._lifted_under(rect))


def _widening(masks: Masks) -> Widening:
    damage = PaintedDamage(masks).whole()
    unknown = DamageMap(damage.shape, damage.counts + masks.cells(damage.grid, protected=True))
    return plan_widening(damage, unknown)


def _raster(reference: Reference | None) -> Raster | None:
    """Return a reference's raster. A file with a no-data value has none, and is read through Dask."""
    if reference is None:
        return None
    pixels = reference.pixels
    return raster_behind(pixels) or Computed(
        pixels.shape, pixels.dtype, pixels.name, lambda rect: pixels[rect.slices].compute(scheduler="synchronous")
    )
