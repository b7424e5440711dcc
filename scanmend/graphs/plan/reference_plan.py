"""This module fits the guide and the donor to the whole scan, and plans what each window reads of them."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from scanmend.arrays import Floats, Ints
from scanmend.graphs.plan.damage_map import CELL, Damage
from scanmend.graphs.plan.planner import Plans
from scanmend.graphs.plan.references import Reference, ReferenceFormat, References, copies_in
from scanmend.graphs.plan.windows import WindowKey, WindowPlan
from scanmend.rect import Rect
from scanmend.stages.reference.crop import MARGIN, Crop, footprint, stretching
from scanmend.stages.reference.donor_texture import DonorAreas
from scanmend.stages.reference.registration import Registration, register
from scanmend.stages.reference.sampling import Sample, Sampler, gain_between

Role = Literal["scan", "guide", "donor"]


class Area(NamedTuple):
    """An area is a rectangle of the scan, the guide or the donor, in that picture's own pixels at full size."""

    role: Role
    rect: Rect
    format: ReferenceFormat | None = None  # the scan has none


class CropRequest(NamedTuple):
    """This names a sample to be read while planning, and the area that holds it."""

    area: Area
    sample: Sample


class WindowReferences(NamedTuple):
    """This says what one window reads of the references. An area is None if there is nothing to read."""

    guide: Area | None
    donor: Area | None  # where it lies over the window
    texture: Area | None  # the area of the donor that is offered to copy from
    copied: Area | None  # where in the scan the copies come from
    copies: Ints
    registration: Registration | None

    def areas(self) -> Iterator[Area]:
        return filter(None, (self.guide, self.donor, self.texture, self.copied))


@dataclass(frozen=True, eq=False)
class ReferencePlan:
    """This says what holds for the references over the whole scan, so that all windows agree."""

    shape: tuple[int, int]  # of the scan
    guide: ReferenceFormat | None
    donor: ReferenceFormat | None = None
    registration: Registration | None = None
    donor_areas: DonorAreas | Mapping[WindowKey, Rect] | None = None  # only if a stage searches the donor's texture

    def settled(self, plans: Plans) -> "ReferencePlan":
        """Choose the donor's area for all windows now, so that the overviews of a stack's frames need not be kept."""
        if not isinstance(areas := self.donor_areas, DonorAreas):
            return self
        return replace(self, donor_areas={key: _texture_area(areas, plan, plans) for key, plan in plans.items()})

    def for_window(self, plan: WindowPlan, plans: Plans, copies: Ints) -> WindowReferences:
        scale = plan.key.scale
        guide = donor = texture = None
        if self.guide:
            guide = _covered("guide", self.guide, stretching(self.shape, self.guide.shape), plan.rect, scale)
        if self.donor and self.registration:
            donor = _covered("donor", self.donor, self.registration.transform, plan.rect.grown(MARGIN), scale)
        if self.donor_areas:
            texture = Area("donor", _texture_area(self.donor_areas, plan, plans), self.donor)
        copies = copies_in(copies, plan.rect.scaled(scale))
        return WindowReferences(guide, donor, texture, self._copied(copies, scale), copies, self.registration)

    def _copied(self, copies: Ints, scale: int) -> Area | None:
        if not len(copies):
            return None
        ys, xs = (copies[:, :2] + copies[:, 3:]).T
        box = Rect(int(ys.min()), int(xs.min()), int(ys.max()) + 1, int((xs + copies[:, 2]).max()))
        box = box.reduced(scale).grown(MARGIN).scaled(scale) & Rect.of(self.shape)
        return Area("scan", box) if box.area else None


def plan_references(
    references: References,
    damage: Damage,
    read: Callable[[Sequence[CropRequest]], Sequence[Crop]],
    *,
    searches_donor: bool,
) -> ReferencePlan:
    """Find each reference's white and register the donor, from samples that the caller's function reads."""

    def read_samples(role: Role, format: ReferenceFormat | None, samples: Sequence[Sample]) -> Sequence[Crop]:
        whole = Rect.of(format.shape if format else damage.shape)
        areas = (Area(role, rect.scaled(scale) & whole, format) for rect, scale in samples)
        return read(list(map(CropRequest, areas, samples)))

    def sampler(role: Role, format: ReferenceFormat) -> Sampler:
        return Sampler(format.shape, functools.partial(read_samples, role, format))

    def with_gain(role: Role, reference: Reference) -> ReferenceFormat:
        gain = gain_between(scan, references.depth, sampler(role, reference.format), reference.depth)
        return reference.format._replace(gain=gain)

    scan = Sampler(damage.shape, functools.partial(read_samples, "scan", None))
    guide = with_gain("guide", references.guide) if references.guide else None
    if not references.donor:
        return ReferencePlan(damage.shape, guide)
    donor = with_gain("donor", references.donor)
    around_damage = Rect.bounding(damage.whole().counts > 0).scaled(CELL)
    registration, overviews = register(scan, sampler("donor", donor), around_damage)
    donor_areas = DonorAreas(overviews, donor.shape, registration) if searches_donor else None
    return ReferencePlan(damage.shape, guide, donor, registration, donor_areas)


def _covered(role: Role, format: ReferenceFormat, transform: Floats, rect: Rect, scale: int) -> Area | None:
    """Return the area of a reference that lies over a rectangle of the reduced scan."""
    needed, factor = footprint(transform, rect, scale, format.shape)
    return Area(role, needed.scaled(factor) & Rect.of(format.shape), format) if needed.area else None


def _texture_area(areas: DonorAreas | Mapping[WindowKey, Rect], plan: WindowPlan, plans: Plans) -> Rect:
    """Choose a window's area of the donor. A window that refines a coarse fill keeps to the areas of that fill."""
    if isinstance(areas, Mapping):
        return areas[plan.key]
    if plan.key.refined:
        return Rect.around([_texture_area(areas, plans[key], plans) for key in plan.coarser])
    return areas.nearest(plan.rect, plan.key.scale)
