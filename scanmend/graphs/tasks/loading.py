"""Loading is a window's first step. It reads the window and makes the layers that the stages start from.

No value under the mask gets into those layers, except into `damaged`, which only `load_with_damage` makes.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Flags, Pixels, marked
from scanmend.engine import software
from scanmend.graphs.plan.damage_map import in_cells
from scanmend.graphs.plan.inputs import Settings
from scanmend.graphs.plan.reference_plan import WindowReferences
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.given import given_layers
from scanmend.graphs.tasks.state import OwnedPixels, WindowState, pixels_at
from scanmend.graphs.tasks.view import InputRasters
from scanmend.rect import Rect
from scanmend.stages.prepare.coarse_fill import CoarseFill, lay_sources
from scanmend.stages.prepare.damaged import first_layers, unclipped
from scanmend.stages.prepare.fill import Fill
from scanmend.stages.prepare.initial_fill import InitialFill
from scanmend.stages.prepare.values import ValueScale, opacity_of, to_stage
from scanmend.stages.reference.donor_texture import DonorTexture
from scanmend.stages.reference.guide import follow_guide
from scanmend.stages.reference.pasting import paste_copies, paste_donor
from scanmend.stages.window import Window


class WindowInputs(NamedTuple):
    """This is all that a window's first step takes."""

    plan: WindowPlan
    references: WindowReferences | None
    rasters: InputRasters
    fills: Sequence[Fill]  # of the windows in `plan.waits_for`, in that order


def load(inputs: WindowInputs, *, with_sources: bool = False, with_coarse: bool = False) -> WindowState:
    """Read a window. The options say which layers of a coarse fill its stages get; `Window` describes all layers."""
    plan, references, rasters, fills = inputs
    software.check_signature(rasters.settings.signature)
    scan = rasters.scan_view(plan.reads())
    region = scan.read(plan.rect, plan.key.scale)
    owned = _owned_pixels(plan, region.colours, region.mask, rasters.settings)
    for fill in fills[: len(plan.after)]:
        seen = fill.within(plan.rect)
        region.colours[seen.ys, seen.xs] = seen.values
        region.unknown[seen.ys, seen.xs] = False
    # Other windows' damage gets a rough guess, and counts as known but not as a source.
    hole = region.unknown & in_cells(plan.worked, plan.rect)
    seed = _seed(plan, rasters.settings)
    if references and not (any(references.areas()) and hole.any()):
        references = None
    if not references and not plan.key.refined:
        image, value_scale = to_stage(region.colours, region.unknown)
        value_scale = value_scale.without_far_lamps(region.colours, region.unknown)
        window = _completed(Window({"image": image}, hole, region.source, seed), inputs, region.unknown, value_scale)
        return WindowState(window, plan.rect, value_scale, owned)

    coarse = None
    if plan.key.refined:
        coarse = CoarseFill.of(region, plan.rect, fills[len(plan.after) :], plan.coarser[0].scale // plan.key.scale)
    initial = InitialFill(region, hole, plan.rect, plan.key.scale, rasters.scan.dtype, coarse)
    texture = _apply_references(initial, references, rasters) if references else None
    mosaic = initial.mosaic()
    sources = None
    if coarse and with_sources:
        sources = lay_sources(mosaic, coarse, scan, plan.key.scale, texture.exemplar if texture else None)
    elif texture and not coarse and (hole & ~initial.pasted).any():
        mosaic.add_exemplars(texture.best_exemplars())
    window, value_scale, places = initial.window(mosaic, sources, seed, with_coarse=with_coarse)
    window = _completed(window, inputs, region.unknown, value_scale)
    return WindowState(window, plan.rect, value_scale, owned, places, initial.registered)


def load_with_damage(inputs: WindowInputs) -> WindowState:
    """Read a window for a pipeline that has a stage which `reads_damage`."""
    plan, _, rasters, fills = inputs
    software.check_signature(rasters.settings.signature)
    scale = plan.key.scale
    region = rasters.scan_view(plan.reads()).read_damaged(plan.rect, scale)
    owned = _owned_pixels(plan, region.colours, region.mask, rasters.settings)
    step = plan.coarser[0].scale // scale if plan.key.refined else 0
    count = len(plan.after)
    layers, hole, value_scale = first_layers(region, plan.rect, scale, fills[:count], fills[count:], step)
    window = _completed(Window(layers, hole, ~hole, _seed(plan, rasters.settings)), inputs, hole, value_scale)
    value_scale = unclipped(value_scale, region.colours, rasters.scan.dtype)
    return WindowState(window, plan.rect, value_scale, owned, hidden=region.hidden[owned.ys, owned.xs])


def _seed(plan: WindowPlan, settings: Settings) -> int:
    return int(np.random.SeedSequence([settings.seed, *plan.key]).generate_state(1)[0])


def _completed(window: Window, inputs: WindowInputs, unknown: Flags, value_scale: ValueScale) -> Window:
    """Add the window's scale, and the layers that the user brought.

    Stages that refine a coarse fill get those only if the damage is read.
    """
    plan, _, rasters, _ = inputs
    window = dataclasses.replace(window, scale=plan.key.scale)
    if not rasters.layers or (plan.key.refined and "damaged" not in window):
        return window
    given = given_layers(rasters.layers, plan, Rect.of(rasters.shape), window["image"], unknown, value_scale)
    return dataclasses.replace(window, layers={**window.layers, **given})


def _owned_pixels(plan: WindowPlan, colours: Pixels, mask: Pixels, settings: Settings) -> OwnedPixels:
    final = plan.key.scale == 1
    indices = np.flatnonzero(marked(mask) & in_cells(plan.owned, plan.rect)).astype(np.int32)
    ys, xs = np.divmod(indices, np.int32(plan.rect.shape[1]))
    opacity = opacity_of(mask[ys, xs]) if settings.soft and final else None
    return OwnedPixels(ys, xs, pixels_at(colours, ys, xs), opacity, final, settings.palette)


def _apply_references(initial: InitialFill, references: WindowReferences, rasters: InputRasters) -> DonorTexture | None:
    """Write the references into the hole, from the vaguest to the most definite, and return the donor's texture."""
    guide, donor, texture, copied, copies, registration = references
    if guide:
        follow_guide(initial, rasters.view(guide), rasters.shape)
    if donor and registration:
        paste_donor(initial, rasters.view(donor), registration)
    if copied:
        paste_copies(initial, rasters.view(copied), copies)
    return DonorTexture(initial, rasters.view(texture), registration) if texture else None
