"""This module holds one level of the image pyramid, laid out for SIMD.

Pixels are packed in groups of four float32. Patches are compared on the first group: three colour axes and the
local strength of the texture. Scans with more than three channels carry their own channels in further groups.
A border of PAD pixels makes bounds checks unnecessary. Pixels are addressed by their flat index into a padded plane.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import dilate, gaussian_taps
from scanmend.stages.numerics.jit import inline, kernel, unsigned
from scanmend.stages.numerics.onion import peel
from scanmend.stages.numerics.simd import Vector, load4, load16, splat16, store

PATCH = 8  # the side of a patch; a patch is addressed by the index of its top left pixel
PAD = 8
STRENGTH = 3  # the component of the first group that holds the texture's strength
DONOR = -(2**31)  # the segment of a donor's pixels, which suit every segment
EXCLUDED = 255  # the count of unknown pixels given to a patch that cannot be a source


def padded(plane: Flags | Ints | Floats, value: float = 0) -> np.typing.NDArray:  # type: ignore[type-arg]
    result = np.full((plane.shape[0] + 2 * PAD, plane.shape[1] + 2 * PAD), value, plane.dtype)
    result[PAD:-PAD, PAD:-PAD] = plane
    return result


@cache
def colour_basis(channels: int) -> tuple[Floats, Floats]:
    """Return the (channel, component) matrix that packs a pixel, and the (component, channel) one that unpacks it.

    The colour axes are brightness and two opponent colours. A grey scan is scaled as if it had three equal channels.
    """
    opponents = np.array([[1, 1.5**0.5, 0.5**0.5], [1, 0, -(2**0.5)], [1, -(1.5**0.5), 0.5**0.5]]) / 3**0.5
    thirds = np.array([np.bincount(part, minlength=channels) for part in np.arange(3 * channels).reshape(3, -1) // 3])
    packing = np.zeros((channels, 4 + (channels > 3) * 4 * -(-channels // 4)))
    packing[:, :3] = thirds.T / channels @ opponents
    if channels <= 3:
        return packing.astype(np.float32), np.linalg.pinv(packing).astype(np.float32)
    own = np.eye(channels, packing.shape[1], 4)
    return (packing + own).astype(np.float32), own.T.astype(np.float32)


def pack(values: Floats, basis: Floats, strength: Floats, added: Floats | None = None) -> Floats:
    """Pack (y, x, channel) values, plus any `added` ones, as (group, y, x, 4), padded with their last pixels."""
    if added is not None and added.shape != values.shape:
        values = values + added
        added = None
    return _pack(values, values if added is None else added, added is not None, basis, strength)


@kernel
def _pack(values: Floats, added: Floats, adding: bool, basis: Floats, strength: Floats) -> Floats:
    height, width, channels = values.shape
    components = basis.shape[1]
    stride = width + 2 * PAD
    packed = np.empty((components // 4, height + 2 * PAD, stride, 4), np.float32)
    only_strength = np.zeros(4, np.float32)
    row = np.empty(width * channels, np.float32)
    for group in range(len(packed)):
        only_strength[STRENGTH] = group == 0
        for y in range(height + 2 * PAD):
            inner = min(max(y - PAD, 0), height - 1)
            out = packed[group, y]
            first, second = values[inner].ravel(), added[inner].ravel()
            for i in range(len(row)):
                row[i] = first[i] + second[i] if adding else first[i]
            strengths = strength[inner]
            weights = load4(only_strength, 0)
            for x in range(width):
                store(out, 4 * (PAD + x), weights * strengths[x])
            for c in range(channels):
                weights = load4(basis, c * components + 4 * group)
                for x in range(width):
                    store(out, 4 * (PAD + x), load4(out, 4 * (PAD + x)) + weights * row[unsigned(x * channels + c)])
            for x in range(PAD):
                store(out, 4 * x, load4(out, 4 * PAD))
                store(out, 4 * (stride - 1 - x), load4(out, 4 * (stride - 1 - PAD)))
    return packed


@dataclass(eq=False)
class Level:
    """A level is a window at one scale. All its arrays are padded."""

    packed: Floats  # (group, y, x, 4): known pixels, and the current estimate of the others
    unknown: Flags  # not known at this scale
    hole: Flags  # the unknown pixels that are filled at this scale
    excluded: Flags  # known, but never to be copied; the border too
    segments: Ints
    scale: int = 1
    proposed: Ints | None = None  # for each pixel, the index of a source that is known to suit it, or −1
    mosaic: bool = False  # source blocks were pasted in from elsewhere, so their positions mean nothing

    @property
    def stride(self) -> int:
        return int(self.hole.shape[1])

    @cached_property
    def hole_indices(self) -> Ints:
        return np.flatnonzero(self.hole).astype(np.int32)

    @cached_property
    def depths(self) -> Ints:
        """Return each unknown pixel's distance from a known one."""
        return self.rings if self.hole is self.unknown else _rings(self.unknown)

    @cached_property
    def rings(self) -> Ints:
        """Return each hole pixel's distance from the hole's border."""
        return _rings(self.hole)

    @cached_property
    def unknown_counts(self) -> np.typing.NDArray[np.uint8]:
        """Return how many pixels of each patch are unknown, or EXCLUDED if any of them is excluded."""
        return _count_unknown(self.unknown, self.excluded)

    @cached_property
    def target_patches(self) -> Flags:
        """Return a flag for each patch that overlaps the hole."""
        return dilate(self.hole, 0, PATCH - 1)

    @cached_property
    def max_unknown(self) -> int:
        """Return how many pixels of a source patch may be unknown: half, unless the damage leaves no such patch."""
        return max(PATCH**2 // 2, min(int(self.unknown_counts.min()) + PATCH, PATCH**2 - 1))

    @cached_property
    def boundary(self) -> Ints:
        """Return the indices of the pixels outside the hole that are within two pixels of it."""
        return np.flatnonzero(padded((dilate(self.hole, 2, 2) ^ self.hole)[PAD:-PAD, PAD:-PAD])).astype(np.int32)

    def has_sources(self) -> bool:
        return bool(self.unknown_counts.min() <= self.max_unknown)

    def coordinates(self, indices: Ints) -> tuple[Ints, Ints]:
        """Convert flat indices to (ys, xs) in the window."""
        ys, xs = np.divmod(indices, self.stride)
        return ys - PAD, xs - PAD

    def at(self, indices: Ints) -> Floats:
        """Return the (group, pixel, 4) values at flat indices."""
        return self.packed.reshape(len(self.packed), -1, 4).take(indices, axis=1)

    def put(self, indices: Ints, values: Floats) -> None:
        scatter(self.packed, indices, values)

    def downsampled(self, min_depth: int) -> Self | None:
        """Return the next coarser level, whose hole is the parts at least `min_depth` deep, or None if there are none.

        Pixels that have a proposed source count as known there.
        """
        if self.depths.max() < 2 * min_depth - 1 or min(self.hole.shape) < 2 * PAD + 6 * PATCH:
            return None
        unsettled = self.unknown if self.proposed is None else self.unknown & (self.proposed < 0)
        unknown = _count_per_block(unsettled) > 2
        excluded = _count_per_block(self.excluded) > 0
        segments = padded(self.segments[PAD:-PAD:2, PAD:-PAD:2])
        coarse = type(self)(
            downsampled_planes(self.packed), padded(unknown), unknown, padded(excluded, True), segments, 2 * self.scale
        )
        coarse.mosaic = self.mosaic
        coarse.hole = coarse.unknown & dilate(coarse.depths >= min_depth, min_depth + 1, min_depth + 1)
        return coarse if coarse.hole.any() and coarse.has_sources() else None

    def upsampled(self, change: Floats, finer: "Level") -> Floats:
        """Interpolate a change of this level's packed values at the hole of the next finer level."""
        return _upsample(change, finer.hole_indices, finer.stride)

    def smoothed(self, indices: Ints, sigma: float) -> Floats:
        """Return the (group, pixel, 4) values at flat indices, after Gaussian smoothing."""
        return _each_smoothed(self.packed, indices, sigma)

    def smoothed_change(self, change: Floats, sigma: float) -> Floats:
        """Smooth values that are given at the hole's pixels with a Gaussian, taking them to be 0 around the hole."""
        scatter(self.scratch, self.hole_indices, change)
        return _each_smoothed(self.scratch, self.hole_indices, sigma)

    @cached_property
    def scratch(self) -> Floats:
        """Return a work array shaped like `packed`, which its users must leave 0 outside the hole."""
        return np.zeros(self.packed.shape, np.float32)

    @cached_property
    def slots(self) -> Ints:
        """Number the pixels of the hole and then of the boundary. Every other pixel gets the count of those."""
        indices = np.concatenate([self.hole_indices, self.boundary])
        slots = np.full(self.hole.size, len(indices), np.int32)
        slots[indices] = np.arange(len(indices), dtype=np.int32)
        return slots

    @cached_property
    def inwards(self) -> Ints:
        """Return the hole's indices, outermost first."""
        return self.hole_indices[np.argsort(self.rings.ravel()[self.hole_indices].astype(np.uint16), kind="stable")]


def _rings(flags: Flags) -> Ints:
    return padded(peel(np.ascontiguousarray(flags[PAD:-PAD, PAD:-PAD]))[1])


def _each_smoothed(planes: Floats, indices: Ints, sigma: float) -> Floats:
    groups = [smoothed_at(plane, indices, sigma) for plane in planes]
    return groups[0][None] if len(groups) == 1 else np.stack(groups)


def smoothed_at(plane: Floats, indices: Ints, sigma: float) -> Floats:
    """Smooth a padded (y, x, 4) plane with a Gaussian, at the given indices only."""
    return _smoothed(plane, indices, _gaussian(sigma))


@cache
def _gaussian(sigma: float) -> Floats:
    radius = 1 if sigma < 0.7 else 3 if sigma < 1.6 else 5 if sigma < 2.6 else PAD - 1
    taps = gaussian_taps(sigma, radius)
    return np.asarray(taps / taps.sum(), np.float32)


@kernel
def scatter(planes: Floats, indices: Ints, values: Floats) -> None:
    """Write (group, pixel, 4) values into (group, y, x, 4) planes."""
    for group in range(len(planes)):
        plane = planes[group]
        own = values[group]
        for i in range(len(indices)):
            store(plane, 4 * indices[i], load4(own, 4 * i))


@kernel
def _smoothed(plane: Floats, indices: Ints, taps: Floats) -> Floats:
    """Convolve each run of consecutive indices down the columns and then along the row, four pixels at a time."""
    stride = plane.shape[1]
    radius = len(taps) // 2
    count = len(indices)
    result = np.empty((count + 3, 4), np.float32)
    line = np.zeros((stride + 2 * radius + 8, 4), np.float32)
    first = 0
    while first < count:
        length = 1
        corner = indices[first] - radius * (stride + 1)
        while first + length < count and indices[first + length] == indices[first] + length:
            length += 1
        for x in range(0, length + 2 * radius, 4):
            sums = splat16(0)
            for k in range(len(taps)):
                sums += load16(plane, 4 * (corner + k * stride + x)) * taps[k]
            store(line, 4 * x, sums)
        for x in range(0, length, 4):  # surplus pixels land in the next run, which overwrites them
            sums = splat16(0)
            for k in range(len(taps)):
                sums += load16(line, 4 * (x + k)) * taps[k]
            store(result, 4 * (first + x), sums)
        first += length
    return result[:count]


@kernel
def _count_unknown(unknown: Flags, excluded: Flags) -> np.typing.NDArray[np.uint8]:
    height, width = unknown.shape
    result = np.full((height, width), EXCLUDED, np.uint8)
    columns = np.zeros(width, np.int16)
    sums = np.empty(width - PATCH, np.int16)
    for y in range(height - 1):
        for x in range(width):
            columns[x] += unknown[y, x] + EXCLUDED * excluded[y, x]
        if y >= PATCH - 1:
            top = y - PATCH + 1
            for x in range(width - PATCH):
                sums[x] = 0
            for k in range(PATCH):
                shifted = columns[k:]
                for x in range(width - PATCH):
                    sums[x] += shifted[x]
            out = result[top]
            old_unknown = unknown[top]
            old_excluded = excluded[top]
            for x in range(width - PATCH):
                out[x] = min(sums[x], EXCLUDED)
            for x in range(width):
                columns[x] -= old_unknown[x] + EXCLUDED * old_excluded[x]
    return result


def _count_per_block(flags: Flags) -> np.typing.NDArray[np.uint8]:
    """Count the flags that are set in each 2×2 block. The result is not padded."""
    inner = np.pad(flags[PAD:-PAD, PAD:-PAD], [(0, size % 2) for size in flags.shape], "edge").view(np.uint8)
    pairs = inner[::2] + inner[1::2]
    return pairs[:, ::2] + pairs[:, 1::2]


@inline
def _interpolate_row(plane: Floats, index: int, fraction: float) -> Vector:
    """Interpolate between a pixel and the one to its right."""
    left = load4(plane, 4 * index)
    return left + (load4(plane, 4 * index + 4) - left) * fraction


@kernel
def downsampled_planes(packed: Floats) -> Floats:
    """Reduce packed, padded planes to half their resolution."""
    count, height, stride, _ = packed.shape
    result = np.empty((count, (height + 1) // 2 + PAD, (stride + 1) // 2 + PAD, 4), np.float32)
    for group in range(count):
        plane = packed[group]
        out = result[group]
        for y in range(result.shape[1]):
            for x in range(result.shape[2]):
                corner = min(max(2 * y - PAD, 0), height - 2) * stride + min(max(2 * x - PAD, 0), stride - 2)
                mean = (_interpolate_row(plane, corner, 0.5) + _interpolate_row(plane, corner + stride, 0.5)) * 0.5
                store(out, 4 * (y * result.shape[2] + x), mean)
    return result


@kernel
def _upsample(coarse: Floats, indices: Ints, fine_stride: int) -> Floats:
    result = np.empty((len(coarse), len(indices), 4), np.float32)
    stride = coarse.shape[2]
    for group in range(len(coarse)):
        plane = coarse[group]
        out = result[group]
        for i in range(len(indices)):
            y, x = indices[i] // fine_stride + PAD - 1, indices[i] % fine_stride + PAD - 1
            corner = y // 2 * stride + x // 2
            across = 0.25 + 0.5 * (x & 1)
            upper, lower = _interpolate_row(plane, corner, across), _interpolate_row(plane, corner + stride, across)
            store(out, 4 * i, upper + (lower - upper) * (0.25 + 0.5 * (y & 1)))
    return result
