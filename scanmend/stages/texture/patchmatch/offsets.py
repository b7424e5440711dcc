"""This module finds the offsets at which the picture around a hole repeats (after He and Sun, 2012).

Patches are too small to keep a pattern in phase across a hole, and a halftone screen does not survive a pyramid. So the
whole ring around each hole is compared with the picture at every offset. Where it repeats, as bricks, a railing and a
screen do, the hole starts as a copy from that offset.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import blur
from scanmend.stages.numerics.jit import kernel, single, unsigned
from scanmend.stages.numerics.simd import load16, splat16, store
from scanmend.stages.texture.patchmatch.level import Level

MIN_DEPTH = 6  # pixels; patches reach across thinner damage
DETAIL = 4  # the scale, in pixels, below which detail is compared, so that the light may differ
TOLERANCE = 0.3  # the largest squared difference of a repeat, as a share of the ring's own energy
STEP = 4  # the spacing of the grid on which holes are told apart
RING = 6  # pixels around a hole that are compared
SAMPLES = 128  # of the ring, for the first comparison at every offset
PROBES = 16  # of the hole, to see that an offset leads out of it
SHORTLIST = 12  # offsets that are then compared on the whole ring


def repeating_sources(level: Level) -> Ints | None:
    """Return the index of each pixel's source or −1, or None if the surroundings of no hole repeat."""
    depths = level.depths[::STEP, ::STEP]
    if depths.max() < MIN_DEPTH:
        return None
    brightness = np.ascontiguousarray(level.packed[0, ..., 0])
    forbidden = level.unknown | level.excluded
    # One more row lets the search read past the end of the last one.
    detail = np.pad((brightness - blur(brightness, DETAIL)) * ~forbidden, ((0, 1), (0, 0)))
    blocked = np.pad(forbidden, ((0, 1), (0, 0))).astype(np.float32)
    sources = np.full(forbidden.shape, -1, np.int32)
    found = False
    for box, depth in _holes(depths):
        found |= _copy_repeats(detail, blocked, level.hole, box, 3 * depth + 16, TOLERANCE, sources)
    return sources if found else None


def _holes(depths: Ints) -> Iterator[tuple[tuple[int, int, int, int], int]]:
    """Yield the (top, left, bottom, right) and the depth of each deep part of the damage. A long part is cut up."""
    for rows, columns in ndimage.find_objects(ndimage.label(depths >= MIN_DEPTH, np.ones((3, 3)))[0]):
        depth = int(depths[rows, columns].max()) + 2
        margin = MIN_DEPTH + STEP - 1
        side = depth + 8  # in steps of the grid
        for top in range(rows.start, rows.stop, side):
            for left in range(columns.start, columns.stop, side):
                bottom, right = min(top + side, rows.stop), min(left + side, columns.stop)
                if depths[top:bottom, left:right].max() >= MIN_DEPTH:
                    box = (
                        top * STEP - margin,
                        left * STEP - margin,
                        (bottom - 1) * STEP + margin,
                        (right - 1) * STEP + margin,
                    )
                    yield box, depth


@kernel
def _copy_repeats(
    detail: Floats,
    blocked: Floats,
    hole: Flags,
    box: tuple[int, int, int, int],
    reach: int,
    tolerance: float,
    sources: Ints,
) -> bool:
    height, stride = hole.shape
    top, left = max(box[0] - RING // 2, 0), max(box[1] - RING // 2, 0)
    bottom, right = min(box[2] + RING // 2 + 1, height), min(box[3] + RING // 2 + 1, stride)
    values = detail.ravel()
    forbidden = blocked.ravel()
    taken = sources.ravel()
    ring = np.empty((bottom - top) * (right - left), np.int64)
    inside = np.empty((bottom - top) * (right - left), np.int64)
    around = within = 0
    energy = single(1e-12)
    for y in range(top, bottom):
        for x in range(left, right):
            v, u = min(y + RING, height - 1), min(x + RING, stride - 1)
            w, t = max(y - RING, 0), max(x - RING, 0)
            if hole[y, x]:
                inside[within] = y * stride + x
                within = within + 1
            elif not blocked[y, x] and (
                hole[v, x] | hole[w, x] | hole[y, u] | hole[y, t] | hole[v, u] | hole[w, t] | hole[v, t] | hole[w, u]
            ):
                ring[around] = y * stride + x
                around = around + 1
                energy += detail[y, x] ** 2
    if around < SAMPLES or not within:
        return False
    samples = np.empty(SAMPLES, np.int64)
    probes = np.empty(PROBES, np.int64)
    for k in range(SAMPLES):
        samples[k] = ring[int(k * 0.6180339887 % 1 * around)]
    for k in range(PROBES):
        probes[k] = inside[int((k + 1) * 0.6180339887 % 1 * within)]
    offsets = np.zeros(SHORTLIST, np.int64)
    costs = np.full(SHORTLIST, np.inf, np.float32)
    lanes = np.empty(32, np.float32)
    last = min(reach, stride - right)
    for dy in range(max(-reach, -top), min(reach, height - bottom) + 1):
        for dx in range(max(-reach, -left), last + 1, 16):
            offset = dy * stride + dx
            squares = splat16(0)
            lost = splat16(0)
            for k in range(SAMPLES):
                difference = load16(detail, samples[k] + offset) - values[unsigned(samples[k])]
                squares += difference * difference
            for k in range(PROBES):
                lost += load16(blocked, probes[k] + offset)
            store(lanes, 0, squares)
            store(lanes, 16, lost)
            for lane in range(min(16, last + 1 - dx)):
                if lanes[lane] < costs[-1] and lanes[16 + lane] <= PROBES // 4:
                    rank = SHORTLIST - 1
                    while rank and costs[rank - 1] > lanes[lane]:
                        costs[rank] = costs[rank - 1]
                        offsets[rank] = offsets[rank - 1]
                        rank = rank - 1
                    costs[rank], offsets[rank] = lanes[lane], offset + lane
    for rank in range(SHORTLIST):
        total = single(0 if costs[rank] < np.inf else np.inf)
        for index in ring[:around]:
            total += (values[unsigned(index + offsets[rank])] - values[unsigned(index)]) ** 2
        costs[rank] = total
    found = False
    for _ in range(SHORTLIST):
        best = costs.argmin()
        for index in inside[: within if costs[best] < tolerance * energy else 0]:
            if taken[index] < 0 and not forbidden[index + offsets[best]]:
                taken[index] = index + offsets[best]
                found = True
        costs[best] = np.inf
    return found
