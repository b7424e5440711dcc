"""Loading a window inside a thick hole, from the fill of a coarser scale.

Such a window may hold no known pixel. So the blocks of the scan that the coarser fill drew on are laid out
below it, wherever they came from, and the stages see one mosaic.
"""

import functools
from collections.abc import Sequence

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.values import ValueScale, to_stage
from scanmend.graphs.tasks.view import Region, View
from scanmend.graphs.tasks.window import Fill, WindowState, begin
from scanmend.rect import Rect
from scanmend.stages import PoissonBlend, Stage
from scanmend.stages.numerics.filters import blur, cell_means
from scanmend.stages.texture.patchmatch.refinement import Enlargement, GuidedSplit, Refinement
from scanmend.stages.window import Window

BLOCK, APRON = 96, 16
SLOT = BLOCK + 2 * APRON
MOST_BLOCKS = 50


def copies_texture(stages: Sequence[Stage]) -> bool:
    """Whether the coarse fill says where each pixel came from, and was meant to have grain."""
    return any("sources" in stage.gives and getattr(stage, "grain", 1) for stage in stages)


@functools.cache
def refining_stages(textured: bool) -> tuple[Stage, ...]:
    """What runs on a window that `load` made."""
    return (GuidedSplit(), Refinement(), PoissonBlend()) if textured else (Enlargement(),)


def load(plan: WindowPlan, view: View, fills: Sequence[Fill], coarser: Sequence[Fill], textured: bool) -> WindowState:
    """The window has a `coarse` layer, the coarser picture enlarged, and if `textured` first `sources` in the mosaic."""
    region, hole, owned, seed = begin(plan, view, fills)
    step = plan.coarser[0].scale // plan.key.scale
    coarse = [fill.within(plan.rect.reduced(step)) for fill in coarser]
    picture, scale = _coarse_picture(region, coarse, step)
    enlarged = blur(_enlarged(picture, step, hole), step / 2) * np.float64(scale.white)
    colours = np.where(region.unknown[..., None], enlarged.clip(scale.low, scale.high), region.colours)
    if not textured:
        image, scale = to_stage(colours, np.zeros_like(hole))
        return WindowState(
            Window({"image": image, "coarse": scale.to_stage(enlarged)}, hole, region.source, seed),
            plan.rect,
            scale,
            owned,
        )

    origins = np.full((*picture.shape[:2], 2), -1, np.int32)
    for fill in coarse:
        origins[fill.ys, fill.xs] = -1 if fill.sources is None else fill.sources
    wanted = np.where(origins >= 0, origins * step, -1)
    blocks, slots = _busiest_blocks(wanted)
    across = -(-hole.shape[1] // SLOT)
    top = (-(-hole.shape[0] // APRON) + 1) * APRON
    corners = np.stack(np.divmod(np.arange(len(blocks)), across), axis=1) * SLOT + (top, 0)
    room = [(0, top + -(-len(blocks) // across) * SLOT - hole.shape[0]), (0, across * SLOT - hole.shape[1])]
    # The gutter repeats the window's border, which is what a patch that hangs over it should see.
    mosaic, source, hole = np.pad(colours, [*room, (0, 0)], "edge"), np.pad(region.source, room), np.pad(hole, room)
    unknown, places = np.zeros_like(hole), np.full((*hole.shape, 2), -1, np.int32)
    places[Rect.of(region.source.shape).slices] = _coordinates(plan.rect)
    for (row, column), (y, x) in zip(blocks.tolist(), corners.tolist(), strict=True):
        full = Rect(row, column, row + 1, column + 1).scaled(BLOCK).grown(APRON)
        part, slot = full & view.limits.reduced(plan.key.scale), np.s_[y : y + SLOT, x : x + SLOT]
        found, at = view.read(part, plan.key.scale), part.within(full)
        mosaic[slot][at], source[slot][at], unknown[slot][at] = found.colours, found.source, found.unknown
        places[slot][at] = _coordinates(part)
    image, scale = to_stage(mosaic, unknown)

    first = np.where(slots[..., None] >= 0, np.append(corners, [[0, 0]], axis=0)[slots] + APRON + wanted % BLOCK, -step)
    sources = _enlarged(first, step, region.source) + _coordinates(Rect.of(region.source.shape)) % step
    layers = {"image": image, "sources": np.pad(sources.astype(np.int32), [*room, (0, 0)], constant_values=-1)}
    return WindowState(Window(layers, hole, source, seed), plan.rect, scale, owned, places)


def _coarse_picture(region: Region, coarse: Sequence[Fill], step: int) -> tuple[Floats, ValueScale]:
    """The window at the coarser scale: the means of its known pixels, and the coarser fills."""
    known = cell_means((~region.unknown[..., None]).astype(np.float32), step)
    sums = cell_means(np.where(region.unknown[..., None], 0, region.colours).astype(np.float32), step)
    picture, missing = sums.astype(np.float64) / np.maximum(known, 1e-30), known[..., 0] == 0
    for fill in coarse:
        picture[fill.ys, fill.xs], missing[fill.ys, fill.xs] = fill.values, False
    return to_stage(picture, missing)


def _busiest_blocks(wanted: Ints) -> tuple[Ints, Ints]:
    """The blocks that most of the (y, x, 2) positions lie in, and for each position its block's number, or −1."""
    valid = wanted[..., 0] >= 0
    blocks, inverse, counts = np.unique(wanted[valid] // BLOCK, axis=0, return_inverse=True, return_counts=True)
    chosen = np.argsort(-counts, kind="stable")[:MOST_BLOCKS]
    numbers, slots = np.full(len(blocks), -1), np.full(valid.shape, -1)
    numbers[chosen] = np.arange(len(chosen))
    slots[valid] = numbers[inverse.ravel()]
    return blocks[chosen], slots


def _enlarged(array: Pixels, step: int, like: Flags) -> Pixels:
    return array.repeat(step, axis=1)[:, : like.shape[1]].repeat(step, axis=0)[: like.shape[0]]


def _coordinates(rect: Rect) -> Ints:
    return np.moveaxis(np.mgrid[rect.slices], 0, 2).astype(np.int32)
