"""A window at one scale, laid out for vector code.

Pixels are packed as quads of float32. The first quad is what patches are compared on: three colour axes and the
local strength of the texture. Scans with more than three channels carry their own channels in further quads.
A border of PAD pixels spares every bounds check. A place is a flat index into the padded plane.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.numerics.jit import inline, kernel, unsigned
from scanmend.stages.numerics.lanes import Vector, fold4, load4, load16, splat4, splat16, store
from scanmend.stages.numerics.onion import peel

SIDE = 8  # of a patch, which is named by the place of its top left pixel
PAD = 8
STRENGTH = 3  # the lane of the first quad that holds the texture's strength
NEVER = 255  # count of lost pixels for a patch that cannot be a source


def padded(plane: Flags | Ints | Floats, value: float = 0) -> np.typing.NDArray:  # type: ignore[type-arg]
    result = np.full((plane.shape[0] + 2 * PAD, plane.shape[1] + 2 * PAD), value, plane.dtype)
    result[PAD:-PAD, PAD:-PAD] = plane
    return result


def colour_basis(channels: int) -> tuple[Floats, Floats]:
    """The (channel, lane) matrix that packs a pixel, and the (lane, channel) one that unpacks it.

    The colour axes are brightness and two opponent colours, as long as three equal channels would make them.
    """
    opponents = np.array([[1, 1.5**0.5, 0.5**0.5], [1, 0, -(2**0.5)], [1, -(1.5**0.5), 0.5**0.5]]) / 3**0.5
    thirds = np.array([np.bincount(part, minlength=channels) for part in np.arange(3 * channels).reshape(3, -1) // 3])
    pack = np.zeros((channels, 4 + (channels > 3) * 4 * -(-channels // 4)))
    pack[:, :3] = thirds.T / channels @ opponents
    if channels <= 3:
        return pack.astype(np.float32), np.linalg.pinv(pack).astype(np.float32)
    own = np.eye(channels, pack.shape[1], 4)
    return (pack + own).astype(np.float32), own.T.astype(np.float32)


@kernel
def pack(values: Floats, basis: Floats, strength: Floats) -> Floats:
    """(y, x, channel) values as (quad, y, x, 4), with a border that repeats the last pixel."""
    height, width, channels = values.shape
    lanes, stride = basis.shape[1], width + 2 * PAD
    quads = np.empty((lanes // 4, height + 2 * PAD, stride, 4), np.float32)
    for quad in range(len(quads)):
        for y in range(height + 2 * PAD):
            row, out = values[min(max(y - PAD, 0), height - 1)].ravel(), quads[quad, y]
            strengths = strength[min(max(y - PAD, 0), height - 1)]
            for x in range(stride):
                column, pixel = min(max(x - PAD, 0), width - 1), splat4(0)
                for c in range(channels):
                    pixel += load4(basis, c * lanes + 4 * quad) * row[unsigned(column * channels + c)]
                store(out, 4 * x, pixel)
                if quad == 0:
                    out[x, STRENGTH] = strengths[unsigned(column)]
    return quads


@dataclass(eq=False)
class Level:
    """All arrays are padded."""

    quads: Floats  # (quad, y, x, 4): known pixels, and the current estimate of the others
    lost: Flags  # not known at this scale
    hole: Flags  # the lost pixels that are filled at this scale
    barred: Flags  # known, but never to be copied; the border too
    segments: Ints
    scale: int = 1
    mosaic: bool = False  # its sources were moved here, so their distance from a patch means nothing

    @property
    def stride(self) -> int:
        return int(self.hole.shape[1])

    @cached_property
    def places(self) -> Ints:
        """Those of the hole."""
        return np.flatnonzero(self.hole).astype(np.int32)

    @cached_property
    def depths(self) -> Ints:
        """How far each lost pixel is from a known one."""
        return padded(peel(np.ascontiguousarray(self.lost[PAD:-PAD, PAD:-PAD]))[1])

    @cached_property
    def losses(self) -> np.typing.NDArray[np.uint8]:
        """For each patch, how many of its pixels are lost; NEVER if any is barred."""
        return _count_losses(self.lost, self.barred)

    @cached_property
    def touched(self) -> Flags:
        """The patches that hold some of the hole."""
        return dilate(self.hole, 0, SIDE - 1)

    @cached_property
    def most_lost(self) -> int:
        """How many pixels of a source patch may be guesses: half, unless the damage leaves no such patch."""
        return max(SIDE**2 // 2, min(int(self.losses.min()) + SIDE, SIDE**2 - 1))

    def rim(self) -> Ints:
        """The places within two pixels of the hole."""
        return np.flatnonzero(padded((dilate(self.hole, 2, 2) ^ self.hole)[PAD:-PAD, PAD:-PAD])).astype(np.int32)

    def has_sources(self) -> bool:
        return bool(self.losses.min() <= self.most_lost)

    def pixels(self, places: Ints) -> tuple[Ints, Ints]:
        """Places as (ys, xs) in the window."""
        ys, xs = np.divmod(places, self.stride)
        return ys - PAD, xs - PAD

    def at(self, places: Ints) -> Floats:
        """The (quad, place, 4) values."""
        return self.quads.reshape(len(self.quads), -1, 4).take(places, axis=1)

    def put(self, places: Ints, values: Floats) -> None:
        self.quads.reshape(len(self.quads), -1, 4)[:, places] = values

    def halved(self, thick: int) -> Self | None:
        """The next coarser level, whose hole is only the parts at least `thick` deep. None if there are none."""
        if self.depths.max() < 2 * thick - 1 or min(self.hole.shape) < 2 * PAD + 6 * SIDE:
            return None
        lost, barred = _count_quarters(self.lost) > 2, _count_quarters(self.barred) > 0
        segments = padded(self.segments[PAD:-PAD:2, PAD:-PAD:2])
        coarse = type(self)(
            _halved_quads(self.quads), padded(lost), lost, padded(barred, True), segments, 2 * self.scale
        )
        coarse.mosaic = self.mosaic
        coarse.hole = coarse.lost & dilate(coarse.depths >= thick, thick + 1, thick + 1)
        return coarse if coarse.hole.any() and coarse.has_sources() else None

    def enlarged(self, change: Floats, finer: "Level") -> Floats:
        """A change of this level's quads, interpolated at the hole of the next finer level."""
        return _enlarged(change, finer.places, finer.stride)

    def smoothed(self, places: Ints, sigma: float) -> Floats:
        """Like `at`, after Gaussian smoothing."""
        return np.stack([smoothed_at(plane, places, sigma) for plane in self.quads])


def smoothed_at(plane: Floats, places: Ints, sigma: float) -> Floats:
    """A padded (y, x, 4) plane under a Gaussian, at a few places only."""
    radius = 3 if sigma < 1.5 else PAD - 1
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    weights = np.outer(taps, np.append(taps, 0)) / taps.sum() ** 2
    return _smoothed(plane, places, weights.repeat(4, axis=1).astype(np.float32))


@kernel
def _smoothed(plane: Floats, places: Ints, weights: Floats) -> Floats:
    stride, (rows, length) = plane.shape[1], weights.shape
    result = np.empty((len(places), 4), np.float32)
    for i in range(len(places)):
        corner, sums = places[i] - rows // 2 * (stride + 1), splat16(0)
        for y in range(rows):
            for k in range(0, length, 16):
                sums += load16(plane, 4 * (corner + y * stride) + k) * load16(weights, y * length + k)
        store(result, 4 * i, fold4(sums))
    return result


@kernel
def _count_losses(lost: Flags, barred: Flags) -> np.typing.NDArray[np.uint8]:
    height, width = lost.shape
    result = np.full((height, width), NEVER, np.uint8)
    columns, sums = np.zeros(width, np.int16), np.empty(width - SIDE, np.int16)
    for y in range(height - 1):
        for x in range(width):
            columns[x] += lost[y, x] + NEVER * barred[y, x]
        if y >= SIDE - 1:
            top = y - SIDE + 1
            for x in range(width - SIDE):
                sums[x] = 0
            for k in range(SIDE):
                shifted = columns[k:]
                for x in range(width - SIDE):
                    sums[x] += shifted[x]
            out, old_lost, old_barred = result[top], lost[top], barred[top]
            for x in range(width - SIDE):
                out[x] = min(sums[x], NEVER)
            for x in range(width):
                columns[x] -= old_lost[x] + NEVER * old_barred[x]
    return result


def _count_quarters(flags: Flags) -> np.typing.NDArray[np.uint8]:
    """How many flags are set in each 2×2 cell. Not padded."""
    inner = np.pad(flags[PAD:-PAD, PAD:-PAD], [(0, size % 2) for size in flags.shape], "edge").view(np.uint8)
    pairs = inner[::2] + inner[1::2]
    return pairs[:, ::2] + pairs[:, 1::2]


@inline
def _pair(plane: Floats, place: int, share: float) -> Vector:
    """Between a pixel and the one to its right."""
    left = load4(plane, 4 * place)
    return left + (load4(plane, 4 * place + 4) - left) * share


@kernel
def _halved_quads(quads: Floats) -> Floats:
    count, height, stride, _ = quads.shape
    result = np.empty((count, (height + 1) // 2 + PAD, (stride + 1) // 2 + PAD, 4), np.float32)
    for quad in range(count):
        plane, out = quads[quad], result[quad]
        for y in range(result.shape[1]):
            for x in range(result.shape[2]):
                corner = min(max(2 * y - PAD, 0), height - 2) * stride + min(max(2 * x - PAD, 0), stride - 2)
                mean = (_pair(plane, corner, 0.5) + _pair(plane, corner + stride, 0.5)) * 0.5
                store(out, 4 * (y * result.shape[2] + x), mean)
    return result


@kernel
def _enlarged(coarse: Floats, places: Ints, fine_stride: int) -> Floats:
    result, stride = np.empty((len(coarse), len(places), 4), np.float32), coarse.shape[2]
    for quad in range(len(coarse)):
        plane, out = coarse[quad], result[quad]
        for i in range(len(places)):
            y, x = places[i] // fine_stride + PAD - 1, places[i] % fine_stride + PAD - 1
            corner, across = y // 2 * stride + x // 2, 0.25 + 0.5 * (x & 1)
            upper, lower = _pair(plane, corner, across), _pair(plane, corner + stride, across)
            store(out, 4 * i, upper + (lower - upper) * (0.25 + 0.5 * (y & 1)))
    return result
