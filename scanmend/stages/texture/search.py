"""This module searches exhaustively for the patches that best match a partly known template.

Sixteen adjacent candidates are compared at once with SIMD, and abandoned as soon as all are worse than the matches
found so far.
"""

from typing import NamedTuple, Self

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.stages.numerics.jit import inline, kernel, single, unsigned, wide
from scanmend.stages.numerics.simd import Vector, load16, maximum, reduce_min, splat16, store
from scanmend.stages.texture.synthesis import MIN_SOURCES, patch_centres, segments_of
from scanmend.stages.window import Window

LANES = 16  # candidates compared at once
HUGE = 1e30  # stands for infinity, which would give NaN when multiplied by 0
NO_LIMIT = 1e18  # above any distance, and below that of a forbidden candidate


class PaddedImage(NamedTuple):
    """This holds a window as channel planes with a border, so that no patch needs a bounds check.

    Pixels are addressed by their flat index into one padded plane.
    """

    planes: Floats  # (channel, y, x)
    filled: Flags  # (y, x): known or synthesised so far; False on the border
    penalty: Floats  # (y, x): 0 at the centres of source patches, HUGE elsewhere
    segments: Floats  # (y, x)
    features: Floats  # (y, x): a scalar in which a search can require candidates to resemble the target
    border: int

    @classmethod
    def of(cls, values: Floats, known: Flags, centres: Flags, segments: Ints, features: Floats, border: int) -> Self:
        padding = [(border, border), (border, border + LANES)]
        return cls(
            np.ascontiguousarray(np.pad(np.moveaxis(values, 2, 0), [(0, 0), *padding], mode="edge")),
            np.pad(known, padding),
            np.pad(np.where(centres, np.float32(0), np.float32(HUGE)), padding, constant_values=HUGE),
            np.pad(segments.astype(np.float32), padding),
            np.pad(features.astype(np.float32), padding),
            border,
        )

    @classmethod
    def of_window(cls, values: Floats, window: Window, radius: int, border: int, features: Floats | None) -> Self:
        """Pad a layer of a window, for a search with patches of this radius."""
        features = np.zeros(window.hole.shape, np.float32) if features is None else features
        return cls.of(values, window.known, patch_centres(window.source, radius), segments_of(window), features, border)

    def crop(self, array: Pixels) -> Pixels:
        """Return the part of a padded (..., y, x) array that is the window."""
        return array[..., self.border : -self.border, self.border : -self.border - LANES]

    def values(self) -> Floats:
        return np.ascontiguousarray(np.moveaxis(self.crop(self.planes), 0, 2), np.float32)

    def indices(self, pixels: Ints) -> Ints:
        """Convert flat indices into the window to flat indices into a padded plane."""
        stride = self.filled.shape[1]
        ys, xs = np.divmod(pixels, stride - 2 * self.border - LANES)
        return np.asarray((ys + self.border) * stride + xs + self.border, np.int32)

    def sources(self, source_map: Ints) -> Ints:
        """Convert a padded (y, x) map of flat source indices, −1 for none, to a `sources` layer."""
        inner = self.crop(source_map)
        pairs = np.stack(np.divmod(inner, self.filled.shape[1]), axis=-1) - self.border
        return np.where(inner[..., None] >= 0, pairs, -1).astype(np.int32)


class Template(NamedTuple):
    """This buffer holds the known samples of one patch, each with its offset from the centre and its weight."""

    offsets: Ints
    values: Floats
    weights: Floats


class BestMatches(NamedTuple):
    """This buffer holds the best candidates, nearest first."""

    indices: Ints
    distances: Floats


@kernel
def new_template(radius: int, channels: int) -> Template:
    size = (2 * radius + 1) ** 2 * channels
    return Template(np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.float32))


@kernel
def new_matches(count: int) -> BestMatches:
    return BestMatches(np.empty(count, np.int32), np.empty(count, np.float32))


@kernel
def read_template(padded: PaddedImage, index: int, radius: int, sigma: float, template: Template) -> int:
    """Gather the filled samples around a pixel, with Gaussian weights if `sigma` is not 0. Return their number."""
    filled = padded.filled.ravel()
    samples = padded.planes.ravel()
    stride = padded.filled.shape[1]
    count = 0
    for c in range(len(padded.planes)):
        for dy in range(-radius, radius + 1):
            for dx in range(-radius, radius + 1):
                if filled[index + dy * stride + dx]:
                    template.offsets[count] = c * filled.size + dy * stride + dx
                    template.values[count] = samples[index + template.offsets[count]]
                    template.weights[count] = np.exp(-(dy * dy + dx * dx) / (2 * sigma * sigma)) if sigma else 1
                    count += 1
    return count


@kernel
def distance_to(padded: PaddedImage, template: Template, size: int, source: int) -> float:
    """Return the weighted SSD between the template and one source."""
    samples = padded.planes.ravel()
    total = single(0)
    for k in range(size):
        total += template.weights[k] * (samples[unsigned(source + template.offsets[k])] - template.values[k]) ** 2
    return total


@kernel
def search(
    padded: PaddedImage,
    template: Template,
    size: int,
    index: int,
    reach: int,
    max_gap: float,
    best: BestMatches,
    factors: Floats | None = None,
    limit: float = NO_LIMIT,
) -> int:
    """Put the candidates with the least weighted SSD, times their `factors` if given, in `best`. Return their number.

    Candidates lie within `reach` pixels of `index`, in its segment, with a feature within `max_gap` of its own.
    While too few qualify, the reach doubles; then the feature constraint is dropped, and last the segment constraint.
    Only distances below `limit` are kept, so with a limit there may be none. A low limit makes the search fast.
    """
    widest = max(padded.filled.shape)
    for relaxed in range(3):
        span = reach
        while True:
            allowed = max_gap if relaxed < 1 else HUGE
            found, seen = _scan(padded, template, size, index, span, allowed, relaxed < 2, best, factors, limit)
            if seen >= MIN_SOURCES or span >= (widest if relaxed == 2 else min(widest, 4 * reach)):
                break
            span *= 2
        if seen >= MIN_SOURCES or (seen and (relaxed or max_gap >= HUGE)):
            break
    if not found and limit >= NO_LIMIT:
        raise ValueError("no patch matches: the layer has values that are not numbers, or are far above white")
    return found


@inline
def _sift_down(indices: Ints, distances: Floats, size: int, index: int, distance: float) -> None:
    """Replace the root of a max-heap, which is the worst match."""
    slot = 0
    while 2 * slot + 1 < size:
        child = unsigned(2 * slot + 1)
        child = unsigned(2 * slot + 1 + (2 * slot + 2 < size and distances[unsigned(2 * slot + 2)] > distances[child]))
        if distances[child] <= distance:
            break
        indices[unsigned(slot)] = indices[child]
        distances[unsigned(slot)] = distances[child]
        slot = wide(child)
    indices[slot], distances[slot] = index, distance


@inline
def _heap_push(indices: Ints, distances: Floats, found: int, index: int, distance: float) -> int:
    """Add a match to a max-heap of `found` matches, replacing the worst if it is full. Return the new size."""
    if found == len(indices):
        _sift_down(indices, distances, found, index, distance)
        return found
    slot = found
    while slot > 0 and distances[(slot - 1) // 2] < distance:
        indices[slot] = indices[(slot - 1) // 2]
        distances[slot] = distances[(slot - 1) // 2]
        slot = (slot - 1) // 2
    indices[slot], distances[slot] = index, distance
    return found + 1


@inline
def _sort_heap(indices: Ints, distances: Floats, size: int) -> None:
    for last in range(size - 1, 0, -1):
        top = indices[0], distances[0]
        _sift_down(indices, distances, last, indices[last], distances[last])
        indices[last], distances[last] = top


@inline
def _lane_distances(
    planes: Floats, first: int, template: Template, size: int, distance: Vector, factor: Vector, limit: np.float32
) -> Vector:
    """Return (`distance` + SSD) × `factor` for LANES candidates from `first` on, or stop once all reach `limit`."""
    offsets, values, weights = template
    k = 0
    other = splat16(0)
    while k < size and reduce_min((distance + other) * factor) < limit:
        end = min(k + 24, size)
        while k + 1 < end:  # two sums, so that one need not wait for the other
            a = load16(planes, first + offsets[unsigned(k)]) - values[unsigned(k)]
            b = load16(planes, first + offsets[unsigned(k + 1)]) - values[unsigned(k + 1)]
            distance += a * a * weights[unsigned(k)]
            other += b * b * weights[unsigned(k + 1)]
            k += 2
        if k < end:
            a = load16(planes, first + offsets[k]) - values[k]
            distance += a * a * weights[k]
            k += 1
    return (distance + other) * factor


@kernel
def _scan(
    padded: PaddedImage,
    template: Template,
    size: int,
    index: int,
    reach: int,
    max_gap: float,
    same_segment: bool,
    best: BestMatches,
    factors: Floats | None,
    limit: float,
) -> tuple[int, int]:
    """Search one square. Return the number of matches, and of valid candidates, counted only up to MIN_SOURCES."""
    planes, _, penalty, segments, features, border = padded
    indices, distances = best
    height, stride = penalty.shape
    y, x = index // stride, index % stride
    segment = segments[y, x]
    feature = features[y, x]
    allowed = np.float32(min(max_gap, 1e9) ** 2)
    lanes = np.empty(LANES, np.float32)
    found = 0
    seen = 0
    worst = np.float32(limit)
    for step in range(2 * reach + 1):
        v = y + (step + 1) // 2 * (1 - 2 * (step & 1))  # near rows first: good matches early mean early stops
        if not border <= v < height - border:
            continue
        for u in range(max(x - reach, border), min(x + reach + 1, stride - border - LANES), LANES):
            first = v * stride + u
            segment_gap = load16(segments, first) - segment
            feature_gap = load16(features, first) - feature
            violation = maximum(feature_gap * feature_gap - allowed, 0) + segment_gap * segment_gap * same_segment
            distance = load16(penalty, first) + violation * HUGE
            if reduce_min(distance) > 0:
                continue
            if seen < MIN_SOURCES:
                store(lanes, 0, distance)
                for n in range(LANES):
                    seen += lanes[n] == 0
            factor = splat16(1) if factors is None else load16(factors, first)
            distance = _lane_distances(planes, first, template, size, distance, factor, worst)
            if reduce_min(distance) < worst:
                store(lanes, 0, distance)
                for n in range(LANES):
                    if lanes[n] < worst:
                        found = _heap_push(indices, distances, found, first + n, lanes[n])
                        if found == len(indices):
                            worst = distances[0]
    _sort_heap(indices, distances, found)
    return found, seen
