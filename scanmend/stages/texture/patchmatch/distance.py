"""This module measures the distance between two patches.

It is a weighted SSD with most of the mean colour difference removed, so that a patch in different light can still
match. Unknown pixels, which hold estimates, weigh much less than known ones.
"""

from typing import NamedTuple

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.jit import inline, single, unsigned
from scanmend.stages.numerics.simd import Vector, load4, load16, reduce_sum, reduce_sum4, splat16, store
from scanmend.stages.texture.patchmatch.level import DONOR, PAD, PATCH

Pair = tuple[Vector, Vector]

SAMPLES = PATCH * PATCH * 4  # floats in a packed patch
ROW = PATCH * 4  # floats in one of its rows


class Metric(NamedTuple):
    """These parameters say how patches are compared."""

    channel_scales: Floats  # the square root of each packed component's weight
    unknown_scale: float  # the square root of an unknown pixel's weight
    mean_removal: float  # the fraction of the mean colour difference that is ignored
    spatial_penalty: float  # a distance grows by this fraction for each pixel between the patches
    segment_penalty: float  # by this fraction if their segments differ at all four corners
    coherence: float  # a distance falls by this fraction if all four neighbouring patches have the same offset
    max_unknown: int  # the most unknown pixels in a source; its distance grows by their fraction


@inline
def pixel_scale(unknown: Flags, y: int, x: int, unknown_scale: float) -> float:
    """Return the square root of a pixel's weight: 1 if known, `unknown_scale` if not, and 0 in the padding."""
    inside = (y >= PAD) & (y < unknown.shape[0] - PAD) & (x >= PAD) & (x < unknown.shape[1] - PAD)
    return single(inside) * (single(1) + single(unknown[unsigned(y), unsigned(x)]) * single(unknown_scale - 1))


@inline
def read_target(
    plane: Floats, unknown: Flags, index: int, metric: Metric, target: Floats, scales: Floats
) -> tuple[float, float]:
    """Put the square roots of a patch's weights in `scales`, and the patch times those in `target`.

    Return the summed pixel weights of its upper half and of the whole patch.
    """
    stride = unknown.shape[1]
    channel_scales = load4(metric.channel_scales, 0)
    top, left = index // stride, index % stride
    half = weight = single(0)
    for y in range(PATCH):
        for x in range(PATCH):
            scale = pixel_scale(unknown, top + y, left + x, metric.unknown_scale)
            weight += scale * scale
            store(scales, y * ROW + 4 * x, channel_scales * scale)
            store(target, y * ROW + 4 * x, load4(plane, 4 * (index + y * stride + x)) * channel_scales * scale)
        if y == PATCH // 2 - 1:
            half = weight
    return half, weight


@inline
def half_distance(plane: Floats, first: int, stride: int, target: Floats, scales: Floats, start: int) -> Pair:
    """Return each component's weighted sums of squared and of plain differences, over half a patch."""
    squares = splat16(0)
    more_squares = splat16(0)
    sums = splat16(0)
    more_sums = splat16(0)
    for y in range(PATCH // 2):
        at = 4 * (first + y * stride)
        k = start + y * ROW
        left = load16(plane, at) * load16(scales, k) - load16(target, k)
        right = load16(plane, at + 16) * load16(scales, k + 16) - load16(target, k + 16)
        squares, more_squares = squares + left * left, more_squares + right * right
        sums, more_sums = sums + left * load16(scales, k), more_sums + right * load16(scales, k + 16)
    return reduce_sum4(squares + more_squares), reduce_sum4(sums + more_sums)


@inline
def mean_weights(colour: Floats, half: float, weight: float, mean_removal: float) -> Pair:
    """Return the share of the squared sum of differences to subtract from the SSD, for half a patch and for all.

    The distance is the least Σw(d − m)² + stiffness·m² over offsets m, so half a patch bounds it from below.
    """
    stiffness = weight * (1 - mean_removal) / mean_removal
    return load4(colour, 0) * (1 / (half + stiffness)), load4(colour, 0) * (1 / (weight + stiffness))


@inline
def full_distance(
    plane: Floats, source: int, stride: int, target: Floats, scales: Floats, upper: Pair, mean_weight: Vector
) -> float:
    """Return the distance to a source patch, given the `half_distance` of its upper half."""
    squares, sums = half_distance(plane, source + PATCH // 2 * stride, stride, target, scales, SAMPLES // 2)
    sums = upper[1] + sums
    return float(max(reduce_sum(upper[0] + squares - sums * sums * mean_weight), 0))


@inline
def segment_mismatch(segments: Ints, target: int, source: int, stride: int) -> float:
    """Return the share of their four corners at which two patches differ in segment, or 0 for a donor's."""
    count = 0
    for corner in (stride + 1, stride + PATCH - 2, (PATCH - 2) * stride + 1, (PATCH - 2) * (stride + 1)):
        count += segments[unsigned(source + corner)] != segments[unsigned(target + corner)]
    return single(count * (segments[unsigned(source + stride + 1)] != DONOR)) * single(0.25)
