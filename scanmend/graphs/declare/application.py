"""This module applies a pipeline to one picture: it checks the inputs, plans the work, and gives the lazy layers."""

import dataclasses
import functools
import numbers
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.arrays import Ints, Pixels
from scanmend.engine import parts
from scanmend.engine.elementwise import elementwise
from scanmend.engine.sources import compute_array, compute_source, is_stored
from scanmend.errors import InputError, warn
from scanmend.graphs.construct.batches import BatchedWork
from scanmend.graphs.construct.chunked import ChunkedInputs
from scanmend.graphs.construct.stage_tasks import lazy_layers
from scanmend.graphs.construct.work import Work
from scanmend.graphs.declare.identity import identity
from scanmend.graphs.declare.wiring import stages_to_run, type_of_given
from scanmend.graphs.plan import inputs, memory
from scanmend.graphs.plan.damage_map import Damage, damage_of
from scanmend.graphs.plan.exclusion import either, with_reachable_sources
from scanmend.graphs.plan.given_layers import checked_layer
from scanmend.graphs.plan.planner import TILE, Planner, context_of
from scanmend.graphs.plan.reference_plan import ReferencePlan, plan_references
from scanmend.graphs.plan.references import FOREIGN_MODELS, NO_COPIES, References, checked_references
from scanmend.graphs.plan.scan_plan import ScanPlan
from scanmend.graphs.plan.selections import undamaged_samples, with_settled_channels
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.steps import reads_damage, refining_stages
from scanmend.stages import Background, LayerType, Stage, StainEstimate, StainRemoval, SteeredDiffusion

LIFTING = (Background(), SteeredDiffusion(layer="background", rounds=1), StainEstimate(), StainRemoval())


class Totals(NamedTuple):
    """The totals say how much work a restoration is. `Pipeline.apply` gives these as attributes."""

    damaged_pixels: int
    windows: int
    base_bytes: int
    worker_bytes: int

    @classmethod
    def of_stack(cls, frames: Sequence["Totals"]) -> Self:
        damaged_pixels, windows, base_bytes, worker_bytes = zip(*frames, strict=True)
        other_graphs = memory.GRAPH_BYTES * (sum(windows) - max(windows))
        return cls(sum(damaged_pixels), sum(windows), max(base_bytes) + other_graphs, max(worker_bytes))


@dataclass(frozen=True, eq=False)
class AppliedPipeline:
    """This is the planned restoration of one picture. No window has been filled yet."""

    scan: Any  # as it was given
    given: inputs.Inputs
    damage: Damage  # of the given mask
    work: Work
    is_widened: bool  # whether the work has a wider mask, because damage lies deep in an excluded area
    lifting: "AppliedPipeline | None" = None  # of the stains, whose result is the scan of this work

    @functools.cached_property
    def totals(self) -> Totals:
        """These are the totals of the work. Asking for them reads whatever is still unread of the mask."""
        workload = self.work.plan.workload()
        damaged = sum(part.damaged for part in self.damage.by_part())
        channels = len(self.given.settings.colours)
        base, each = memory.project(workload, self.given.scan, channels, is_stored(self.work.inputs.arrays))
        first = self.lifting.totals if self.lifting else Totals(0, 0, 0, 0)
        windows = workload.windows + first.windows
        return Totals(damaged, windows, max(base, first.base_bytes), max(each, first.worker_bytes))

    @property
    def restored(self) -> da.Array:
        """This is the lazy layer `restored`, as (y, x, channel)."""
        return self._arrays()["restored"]

    @functools.cached_property
    def layers(self) -> xr.Dataset:
        """These are the lazy layers. They lack the totals, so a large mask need not be read to its end."""
        return _labelled(self._arrays(), self.work.types, inputs.in_order(self.scan), self.given.scan.shape)

    def computed(self) -> Pixels:
        """Compute the layer `restored` as (y, x, channel), without the time that names and labels would take."""
        if self.is_widened:
            return compute_array(self.restored)
        return compute_source(BatchedWork(self.work), self.given.scan)

    def _arrays(self) -> dict[str, da.Array]:
        arrays = lazy_layers(self.work)
        if self.is_widened and "restored" in arrays:
            arrays["restored"] = da.where((self.given.mask != 0)[..., None], arrays["restored"], self.given.scan)
        return {"stain": self.lifting._arrays()["stain"], **arrays} if self.lifting else arrays


def apply_to_frame(
    stages: Sequence[Stage],
    tile: int,
    scan: Any,
    mask: Any,
    *,
    seed: int,
    exclude: Any,
    soft_mask: bool,
    nan_is_damage: bool | None,
    guide: Any,
    donor: Any,
    layers: Mapping[str, Any] | None = None,
    context: int | None = None,
    copies: Ints = NO_COPIES,
    hashed: bool = True,
    stains: Any = None,
    lifted: Callable[[AppliedPipeline], da.Array] = lambda lifting: lifting.restored,
) -> AppliedPipeline:
    """Plan the restoration of one picture, as `Pipeline.apply` describes. Of a large stored mask, one part is read.

    The editor's `copies` are references too. A graph that is computed at once and alone need not be `hashed`. Any
    `stains` are lifted first, and `lifted` makes the array of that result, which it may store.
    """
    types = {name: type_of_given(name, stages) for name in layers or {}}
    stages = stages_to_run(stages, types)
    margin = _margin(stages, context)
    if reads_damage(stages):
        check_light(scan)
    if stains is not None:
        stains = _checked_stains(stains, scan)
        mask = elementwise(np.zeros_like, stains.data) if mask is None else mask
    check = functools.partial(
        inputs.checked, seed=seed, soft=bool(soft_mask), nan_is_damage=nan_is_damage, hashed=hashed
    )
    if "guessed_channels" in inputs.attrs_of(scan):
        scan = with_settled_channels(scan, undamaged_samples(check(scan, mask, exclude)))
    given = check(scan, mask, exclude)
    damage = damage_of(given.mask)
    damage.check_something_is_known(inputs.describe(mask, "mask"))
    references = checked_references(scan, given, guide, donor, copies, damage)
    lifting = None if stains is None else _lifting(scan, stains, given, hashed)
    if lifting:
        given = dataclasses.replace(given, scan=lifted(lifting))
    planned = with_reachable_sources(given, damage)
    is_widened = planned.mask is not given.mask
    planner = Planner(damage_of(planned.mask) if is_widened else damage, tile, margin)
    own = [checked_layer(name, types[name], array, scan, given) for name, array in sorted((layers or {}).items())]
    chunked = ChunkedInputs(planned, references, own)
    scan_plan = _scan_plan(stages, planner, given, references)
    reference_plan = _reference_plan(stages, references, damage, chunked)
    if reference_plan and reference_plan.donor_areas and len(scan_plan.parts) == 1:
        reference_plan = reference_plan.settled(scan_plan.windows(chunked.whole))
    identities = tuple(identity(stage) if hashed else uuid.uuid4().hex for stage in stages)
    work = Work(stages, identities, chunked, scan_plan, reference_plan, copies)
    return AppliedPipeline(scan, given, damage, work, is_widened, lifting)


def _checked_stains(stains: Any, scan: Any) -> xr.DataArray:
    shape = inputs.as_picture(scan, "image", hashed=False).shape
    checked = xr.DataArray(inputs.as_mask(stains, "stain mask", scan, shape))
    checked.encoding = dict(stains.encoding) if isinstance(stains, xr.DataArray) else {}
    return checked


def _lifting(scan: Any, stains: xr.DataArray, given: inputs.Inputs, hashed: bool) -> AppliedPipeline:
    """Plan the lifting of the stains. The holes are excluded, so that the values in them still have no effect."""
    exclude = given.mask if given.exclude is None else elementwise(either, given.mask, given.exclude)
    options: dict[str, Any] = {"seed": 0, "soft_mask": False, "nan_is_damage": False, "guide": None, "donor": None}
    return apply_to_frame(LIFTING, TILE, scan, stains, exclude=exclude, hashed=hashed, **options)


def check_light(scan: Any) -> None:
    """Refuse a scan whose values are not amounts of light, which a stain would multiply."""
    model = inputs.attrs_of(scan).get("model") or str(getattr(scan, "mode", "")).lower()
    if model in FOREIGN_MODELS:
        name = inputs.describe(scan, "image")
        raise InputError(f"{name} is in {model.upper()}, and stains are lifted only in grey or RGB; convert it first")


def _margin(stages: Sequence[Stage], context: int | None) -> int:
    """Return the margin of the windows, which is the `context` that the user gave or else that of the stages."""
    least = context_of(stages)
    if context is not None and (not isinstance(context, numbers.Integral) or context < least):
        raise InputError(f"context must be a whole number from {least} up for these stages, not {context!r}")
    return int(context or least)


def _scan_plan(stages: Sequence[Stage], planner: Planner, given: inputs.Inputs, references: References) -> ScanPlan:
    scan_parts = parts.parts_of(given.scan.shape, tuple(map(int, given.scan.chunksize)))
    refining = refining_stages(stages)

    def window_bytes(plan: WindowPlan) -> int:
        running = refining if plan.key.refined else stages
        return memory.window_bytes(plan, running, len(given.settings.colours), references)

    return ScanPlan(planner, scan_parts, window_bytes)


def _reference_plan(
    stages: Sequence[Stage], references: References, damage: Damage, chunked: ChunkedInputs
) -> ReferencePlan | None:
    if not references or not damage.any():
        return None
    if reads_damage(stages):
        warn("a pipeline that reads the damage, such as stain, keeps the scan's own picture and uses no guide or donor")
        return None
    searches_donor = any(stage.searches_donor for stage in stages)
    plan = plan_references(references, damage, chunked.read_crops, searches_donor=searches_donor)
    if references.donor and not plan.registration and not searches_donor:
        warn(
            f"{references.donor.name} is not used: it was not found to show the same scene, "
            "and only a pipeline with PatchMatch, such as default, copies texture from any donor"
        )
    return plan


def is_grey(scan: Any, channels: int) -> bool:
    """Tell whether the scan, as it was given, has no axis of channels."""
    return len(scan.shape) == 2 if hasattr(scan, "shape") else channels == 1


def _only_channel(pixels: Pixels) -> Pixels:
    return pixels[..., 0]


def _labelled(layers: dict[str, Any], types: dict[str, LayerType], scan: Any, shape: tuple[int, ...]) -> xr.Dataset:
    """Give the layers the scan's own dimensions and coordinates, and give `restored` its attributes too."""
    like = scan if isinstance(scan, xr.DataArray) else None
    grey = is_grey(scan, int(shape[2]))
    y, x, channel = (*like.dims, "channel")[:3] if like is not None else ("y", "x", "channel")
    variables: dict[str, xr.Variable] = {}
    for name, array in layers.items():
        kind = types.get(name, LayerType())
        if kind.length is not None:
            taken = any(each.sizes.get("iteration", kind.length) != kind.length for each in variables.values())
            variables[name] = xr.Variable(f"{name}_iteration" if taken else "iteration", array)
        elif kind.channels:
            variables[name] = xr.Variable((y, x, "axis" if kind.units == "position" else f"{name}_channel"), array)
        elif array.ndim == 2 or grey:
            variables[name] = xr.Variable((y, x), array if array.ndim == 2 else elementwise(_only_channel, array))
        else:  # layers have no alpha, so they may have fewer channels than the scan
            last = channel if array.shape == shape else "colour"
            variables[name] = xr.Variable((y, x, last), array)
    if like is not None and "restored" in variables:
        variables["restored"].attrs = dict(like.attrs)
        variables["restored"].encoding = dict(like.encoding)
    return xr.Dataset(variables, coords=None if like is None else like.coords)
