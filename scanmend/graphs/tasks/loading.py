"""Making the window that the stages see. No value under the mask gets into it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scanmend.arrays import Flags, Ints, Pixels
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.borrowing import Lender
from scanmend.graphs.tasks.draft import Draft
from scanmend.graphs.tasks.guide import follow_guide
from scanmend.graphs.tasks.mosaic import APRON, Mosaic, Part, coordinates
from scanmend.graphs.tasks.pasting import paste_copies, paste_donor
from scanmend.graphs.tasks.reference import WindowReferences
from scanmend.graphs.tasks.refined import coarse_fill, lay_sources
from scanmend.graphs.tasks.values import to_stage
from scanmend.graphs.tasks.view import View
from scanmend.graphs.tasks.window import Fill, WindowState, begin
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.window import Window


def load(
    plan: WindowPlan,
    view: View,
    fills: Sequence[Fill],
    coarser: Sequence[Fill],
    textured: bool,
    references: WindowReferences | None,
) -> WindowState:
    """`Window` describes the layers that references add.

    A refined window also has first `sources` in its mosaic if `textured`, and otherwise the layer `coarse`.
    """
    region, hole, owned, seed = begin(plan, view, fills)
    if coarse := coarse_fill(plan, region, coarser) if plan.key.refined else None:
        guessed = coarse.picture
    else:
        image, scale = to_stage(region.colours, region.unknown)
        if references is None or not any(references[1:]) or not hole.any():
            return WindowState(Window({"image": image}, hole, region.source, seed), plan.rect, scale, owned)
        guessed = scale.from_stage(image)
    picture = np.where(region.unknown[..., None], guessed, region.colours)
    draft = Draft(plan, picture, ~region.unknown, hole, _limits(view.scan.dtype), coarse)
    lender = _consult(draft, references) if references and hole.any() else None

    nowhere = np.zeros_like(hole)
    mosaic = Mosaic(Part(draft.picture, nowhere, region.source, nowhere, coordinates(plan.rect)))
    positions: dict[str, Ints] = {}
    if coarse and textured:
        positions["sources"] = lay_sources(mosaic, coarse, view, plan.key.scale, lender.block if lender else None)
    elif lender and not coarse and (hole & ~draft.pasted).any():
        mosaic.add_blocks(lender.best_blocks())
    if draft.pasted.any():
        positions["proposed_sources"] = _lay_pasted(mosaic, draft, region.source)
    whole = mosaic.joined() if len(mosaic.bands) > 1 else mosaic.window
    image, scale = to_stage(whole.colours.copy() if whole is mosaic.window else whole.colours, whole.unknown)

    def over(background: Pixels, values: Pixels) -> Pixels:
        background[Rect.of(hole.shape).slices] = values
        return background

    shape = whole.source.shape
    layers = {name: over(np.full((*shape, 2), -1, np.int32), each) for name, each in positions.items()}
    layers["image"] = image
    if coarse and not textured:
        finer = (draft.guide_scale > 0) & (draft.guide_scale < coarse.step)
        layers["coarse"] = over(image.copy(), scale.to_stage(np.where(finer[..., None], draft.guide, coarse.picture)))
    if draft.guide_scale.any():
        layers["guide"] = over(image.copy(), scale.to_stage(draft.guide))
        layers["guide_scale"] = over(np.zeros(shape, np.float32), draft.guide_scale)
    if whole.borrowed.any():
        layers["donor"] = whole.borrowed
    window = Window(layers, over(np.zeros(shape, bool), hole), whole.source, seed)
    return WindowState(window, plan.rect, scale, owned, whole.places, draft.registered)


def _consult(draft: Draft, references: WindowReferences) -> Lender | None:
    """From the vaguest reference to the most definite. Gives what lends the donor's texture, if that is wanted."""
    reads, guide, donor, texture, sources = references
    if guide:
        follow_guide(draft, guide, reads.shape)
    if donor and reads.registration:
        paste_donor(draft, donor, reads.registration)
    if sources:
        paste_copies(draft, sources, reads.copies)
    return texture and Lender(draft, texture, reads.registration)


def _lay_pasted(mosaic: Mosaic, draft: Draft, source: Flags) -> Ints:
    """Lay the window again with its holes pasted, and give each pasted pixel its place there."""
    usable = draft.pasted | (source & dilate(draft.pasted, APRON, APRON))
    places = np.where(draft.pasted[..., None], draft.places, coordinates(draft.plan.rect))
    top = mosaic.add(Part(draft.picture, np.zeros_like(usable), usable, usable, places))
    return np.where(draft.pasted[..., None], coordinates(Rect.of(usable.shape).moved(top, 0)), -1)


def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0, 1
    facts = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return max(float(facts.min), -3e38), min(float(facts.max), 3e38)
