"""Exhaustive search for the patches that best match a partly known template.

Sixteen neighbouring candidates are compared at once, and dropped together as soon as none can win.
"""

from typing import NamedTuple, Self

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.stages.numerics.jit import inline, kernel, unsigned, wide
from scanmend.stages.numerics.lanes import larger, least, load16, splat16, store
from scanmend.stages.texture.synthesis import ENOUGH

BLOCK = 16
BARRED = 1e30


class Canvas(NamedTuple):
    """A window as channel planes with a border, so that no patch needs a bounds check.

    A place on it is a flat index into one plane.
    """

    planes: Floats  # (channel, y, x)
    filled: Flags  # (y, x): known or synthesised so far; False on the border
    barrier: Floats  # (y, x): 0 at the centres of source patches, BARRED elsewhere
    segments: Floats  # (y, x)
    traits: Floats  # (y, x): a scalar on which a search can ask candidates to agree
    border: int

    @classmethod
    def of(cls, values: Floats, known: Flags, centres: Flags, segments: Ints, traits: Floats, border: int) -> Self:
        room = [(border, border), (border, border + BLOCK)]
        return cls(
            np.ascontiguousarray(np.pad(np.moveaxis(values, 2, 0), [(0, 0), *room], mode="edge")),
            np.pad(known, room),
            np.pad(np.where(centres, np.float32(0), np.float32(BARRED)), room, constant_values=BARRED),
            np.pad(segments.astype(np.float32), room),
            np.pad(traits.astype(np.float32), room),
            border,
        )

    def crop(self, array: Pixels) -> Pixels:
        """The part of a (..., y, x) array that is the window."""
        return array[..., self.border : -self.border, self.border : -self.border - BLOCK]

    def values(self) -> Floats:
        return np.ascontiguousarray(np.moveaxis(self.crop(self.planes), 0, 2), np.float32)

    def places(self, pixels: Ints) -> Ints:
        """Flat indices into the window as places."""
        stride = self.filled.shape[1]
        ys, xs = np.divmod(pixels, stride - 2 * self.border - BLOCK)
        return np.asarray((ys + self.border) * stride + xs + self.border, np.int32)

    def sources(self, origins: Ints) -> Ints:
        """A (y, x) map of places, −1 for none, as a `sources` layer."""
        inner = self.crop(origins)
        pairs = np.stack(np.divmod(inner, self.filled.shape[1]), axis=-1) - self.border
        return np.where(inner[..., None] >= 0, pairs, -1).astype(np.int32)


class Template(NamedTuple):
    """Room for the known samples of one patch: where each lies from the centre, its value and its weight."""

    offsets: Ints
    values: Floats
    weights: Floats


class Matches(NamedTuple):
    """Room for the best candidates, nearest first."""

    places: Ints
    distances: Floats


@kernel
def new_template(radius: int, channels: int) -> Template:
    size = (2 * radius + 1) ** 2 * channels
    return Template(np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.float32))


@kernel
def new_matches(count: int) -> Matches:
    return Matches(np.empty(count, np.int32), np.empty(count, np.float32))


@kernel
def read_template(canvas: Canvas, place: int, radius: int, sigma: float, template: Template) -> int:
    """Gather the filled samples around a place, with Gaussian weights if `sigma` is not 0. Returns their number."""
    filled, samples, stride = canvas.filled.ravel(), canvas.planes.ravel(), canvas.filled.shape[1]
    count = 0
    for c in range(len(canvas.planes)):
        for dy in range(-radius, radius + 1):
            for dx in range(-radius, radius + 1):
                if filled[place + dy * stride + dx]:
                    template.offsets[count] = c * filled.size + dy * stride + dx
                    template.values[count] = samples[place + template.offsets[count]]
                    template.weights[count] = np.exp(-(dy * dy + dx * dx) / (2 * sigma * sigma)) if sigma else 1
                    count += 1
    return count


@kernel
def search(
    canvas: Canvas,
    template: Template,
    size: int,
    place: int,
    reach: int,
    slack: float,
    best: Matches,
    factors: Floats | None = None,
) -> int:
    """Find the candidates with the least weighted SSD, times their `factors` if given, and return how many there are.

    They lie within `reach` pixels of `place`, in its segment, with a trait within `slack` of its own.
    While there are too few such, the reach doubles; then the trait is waived, and last the segment.
    """
    widest = max(canvas.filled.shape)
    for waived in range(3):
        span = reach
        while True:
            allowed = slack if waived < 1 else BARRED
            found, seen = _scan(canvas, template, size, place, span, allowed, waived < 2, best, factors)
            if seen >= ENOUGH:
                return found
            if span >= (widest if waived == 2 else min(widest, 4 * reach)):
                break
            span *= 2
        if found and (waived or slack >= BARRED):
            return found
    if not found:
        raise ValueError("no patch matches: the layer has values that are not numbers, or are far above white")
    return found


@inline
def _sink(places: Ints, distances: Floats, size: int, place: int, distance: float) -> None:
    """Replace the top of a heap that has its worst match there."""
    slot = 0
    while 2 * slot + 1 < size:
        child = unsigned(2 * slot + 1)
        child = unsigned(2 * slot + 1 + (2 * slot + 2 < size and distances[unsigned(2 * slot + 2)] > distances[child]))
        if distances[child] <= distance:
            break
        places[unsigned(slot)], distances[unsigned(slot)], slot = places[child], distances[child], wide(child)
    places[slot], distances[slot] = place, distance


@inline
def _insert(places: Ints, distances: Floats, found: int, place: int, distance: float) -> int:
    if found == len(places):
        _sink(places, distances, found, place, distance)
        return found
    slot = found
    while slot > 0 and distances[(slot - 1) // 2] < distance:
        places[slot], distances[slot], slot = places[(slot - 1) // 2], distances[(slot - 1) // 2], (slot - 1) // 2
    places[slot], distances[slot] = place, distance
    return found + 1


@kernel
def _scan(
    canvas: Canvas,
    template: Template,
    size: int,
    place: int,
    reach: int,
    slack: float,
    local: bool,
    best: Matches,
    factors: Floats | None,
) -> tuple[int, int]:
    planes, barrier, segments, traits, border = canvas.planes, canvas.barrier, canvas.segments, canvas.traits, canvas[5]
    offsets, values, weights = template
    places, distances = best
    height, stride = barrier.shape
    y, x = place // stride, place % stride
    segment, trait, allowed = segments[y, x], traits[y, x], np.float32(min(slack, 1e9) ** 2)
    lanes = np.empty(BLOCK, np.float32)
    found, seen, worst = 0, 0, np.float32(BARRED * 1e-12)
    for step in range(2 * reach + 1):
        v = y + (step + 1) // 2 * (1 - 2 * (step & 1))  # near rows first: good matches early mean early stops
        if not border <= v < height - border:
            continue
        for u in range(max(x - reach, border), min(x + reach + 1, stride - border - BLOCK), BLOCK):
            first = v * stride + u
            apart, unlike = load16(segments, first) - segment, load16(traits, first) - trait
            misfit = larger(unlike * unlike - allowed, 0) + apart * apart * local
            distance = load16(barrier, first) + misfit * BARRED
            if least(distance) > 0:
                continue
            if seen < ENOUGH:
                store(lanes, 0, distance)
                for lane in range(BLOCK):
                    seen += lanes[lane] == 0
            k, other = 0, splat16(0)
            factor = splat16(1) if factors is None else load16(factors, first)
            while k < size and least((distance + other) * factor) < worst:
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
            distance = (distance + other) * factor
            if least(distance) < worst:
                store(lanes, 0, distance)
                for lane in range(BLOCK):
                    if lanes[lane] < worst:
                        found = _insert(places, distances, found, first + lane, lanes[lane])
                        if found == len(places):
                            worst = distances[0]
    for last in range(found - 1, 0, -1):  # the heap becomes a sorted list
        top = places[0], distances[0]
        _sink(places, distances, last, places[last], distances[last])
        places[last], distances[last] = top
    return found, seen
