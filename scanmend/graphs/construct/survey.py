"""What must be known of the references before any window is filled, and what each window reads of them."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from dask.base import tokenize
from scipy import ndimage

from scanmend.arrays import Floats, Ints, usual_white
from scanmend.engine.sources import ChunkedArray
from scanmend.graphs.construct.chunked import ChunkedScan, reference_view
from scanmend.graphs.construct.pictures import Picture, picture_of
from scanmend.graphs.construct.registration import Overviews, register
from scanmend.graphs.plan.damage_map import CELL, DamageMap
from scanmend.graphs.plan.inputs import Inputs
from scanmend.graphs.plan.references import Depth, Layout, Reference, References, copies_in
from scanmend.graphs.plan.windows import WindowKey, WindowPlan, bounds
from scanmend.graphs.tasks.mosaic import BLOCK
from scanmend.graphs.tasks.reference import MARGIN, Reads, Registration
from scanmend.rect import Rect
from scanmend.stages.reference.piece import footprint, stretching
from scanmend.stages.reference.tone import shared

TEXTURE = 8 * BLOCK  # the side of the part of a large donor that one window is offered, in its own pixels
Opener = Callable[[Reference, Layout], Picture]


@dataclass(frozen=True, eq=False)
class Survey:
    shape: tuple[int, int]  # of the scan
    guide: Layout | None
    donor: Layout | None
    registration: Registration | None
    overviews: Overviews | None  # only if the stages search a donor's texture

    def token(self) -> str:
        """With the names of the arrays, it stands for the survey."""
        return tokenize(self.guide, self.donor, self.overviews is None)

    def reads(self, plan: WindowPlan, plans: Mapping[WindowKey, WindowPlan], copies: Ints) -> Reads:
        scale, guide, donor, registration = plan.key.scale, None, None, self.registration
        if self.guide:
            guide = _covered(stretching(self.shape, self.guide.shape), plan.rect, scale, self.guide)
        if self.donor and registration:
            donor = _covered(registration.transform, plan.rect.grown(MARGIN), scale, self.donor)
        own = copies_in(copies, plan.rect.scaled(scale))
        texture = self._texture(plan, plans) if self.overviews else None
        sources = self._sources(own, scale) if len(own) else None
        return Reads(self.shape, own, self.guide, self.donor, registration, guide, donor, texture, sources)

    def _sources(self, copies: Ints, scale: int) -> Rect | None:
        ys, xs = (copies[:, :2] + copies[:, 3:]).T
        box = Rect(int(ys.min()), int(xs.min()), int(ys.max()) + 1, int((xs + copies[:, 2]).max()))
        box = box.reduced(scale).grown(MARGIN).scaled(scale) & Rect.of(self.shape)
        return box if box.area else None

    def _texture(self, plan: WindowPlan, plans: Mapping[WindowKey, WindowPlan]) -> Rect:
        """The part of the donor whose mean colour is nearest the window's. A refined window keeps to the coarser."""
        if plan.key.refined:
            return Rect.around([self._texture(plans[key], plans) for key in plan.coarser])
        assert self.donor and self.overviews
        scan, scale, whole = self.overviews.scan, plan.key.scale, Rect.of(self.donor.shape)
        if max(whole.shape) <= (side := TEXTURE * scale):
            return whole
        at = (plan.rect.scaled(scale).reduced(scan.scale) & scan.rect).within(scan.rect)
        seen = shared(scan.values[at][scan.valid[at]], self.donor.channels).astype(float)
        corners, colours = self._parts(side)
        costs = abs(colours - seen.sum(axis=0) / max(len(seen), 1)).sum(axis=1)
        return Rect(0, 0, side, side).moved(*(corners[costs.argmin()] // scale * scale).tolist()) & whole

    @functools.cached_property
    def _parts(self) -> Callable[[int], tuple[Ints, Floats]]:
        """For a side, the corners of some squares all over the donor, and the mean colour of each."""

        @functools.cache
        def parts(side: int) -> tuple[Ints, Floats]:
            assert self.donor and self.overviews
            donor = self.overviews.donor
            steps = [np.linspace(0, max(n - side, 0), min(2 * n // side + 1, 48)).astype(int) for n in self.donor.shape]
            corners = np.stack(np.meshgrid(*steps, indexing="ij"), axis=2).reshape(-1, 2)
            planes = np.dstack([donor.values, donor.valid]).astype(float)
            means = ndimage.uniform_filter(planes, (*[max(side // donor.scale, 1)] * 2, 1))
            means = means[tuple(np.minimum((corners + side // 2) // donor.scale, np.subtract(donor.rect.shape, 1)).T)]
            usable = means[:, -1] >= means[:, -1].max() / 2
            colours = means[usable, :-1] / np.maximum(means[usable, -1:], 1e-9)
            return corners[usable], self.registration.curves.applied(colours) if self.registration else colours

        return parts


def take_survey(
    scan: Picture, references: References, opened: Opener, damage: Callable[[], DamageMap], borrows: bool
) -> Survey:
    """`borrows` is whether the stages search a donor's texture. The damage is asked for only if there is a donor."""
    guide, donor = (
        each and each.layout._replace(gain=_gain(scan, references.depth, opened(each, each.layout), each.depth))
        for each in (references.guide, references.donor)
    )
    if not (references.donor and donor):
        return Survey(scan.shape, guide, None, None, None)
    around = bounds(damage().counts > 0).scaled(CELL)
    registration, overviews = register(scan, opened(references.donor, donor), around)
    return Survey(scan.shape, guide, donor, registration, overviews if borrows else None)


def survey_arrays(inputs: Inputs, references: References, damage: Callable[[], DamageMap], borrows: bool) -> Survey:
    def opened(reference: Reference, layout: Layout) -> Picture:
        view = functools.partial(reference_view, ChunkedArray(reference.pixels), layout)
        return picture_of([reference.pixels], view, layout)

    scan = ChunkedScan(inputs)
    return take_survey(picture_of(scan.arrays, scan.view, inputs.settings), references, opened, damage, borrows)


def _covered(transform: Floats, rect: Rect, scale: int, layout: Layout) -> Rect | None:
    part, factor = footprint(transform, rect, scale, layout.shape)
    return part.scaled(factor) & Rect.of(layout.shape) if part.area else None


def _gain(scan: Picture, depth: Depth, other: Picture, other_depth: Depth) -> float:
    """The factor that takes the other picture's white to the scan's. Floats are taken to be in the same units."""
    if depth == other_depth or depth.dtype.kind == other_depth.dtype.kind == "f":
        return 1
    return _white(scan, depth) / _white(other, other_depth)


def _white(picture: Picture, depth: Depth) -> float:
    """Where neither the dtype nor the file settles it, as for floats or 12 bits in 16, some samples do."""
    if depth.bits or depth.dtype.itemsize == 1:
        return 1 if depth.dtype.kind == "b" else float(2**depth.bits - 1 if depth.bits else np.iinfo(depth.dtype).max)
    pieces = picture.read([(rect, 1) for rect in Rect.of(picture.shape).samples(256, 4)])
    largest = max(float(piece.values.max()) for piece in pieces)
    if depth.dtype.kind == "f":
        return 1 if largest <= 4 else usual_white(largest, depth.dtype)
    if 0 < largest <= 4095 or (depth.dtype.itemsize > 2 and largest <= 65535):
        return usual_white(largest, depth.dtype)
    return float(np.iinfo(depth.dtype).max)
