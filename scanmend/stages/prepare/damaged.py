"""This module makes the window of a pipeline in which a stage reads the values under the mask.

Such a pipeline corrects the damage, and does not replace it. So on a reduced scan, a fill holds the factors by which
the pixels were changed. The next finer scale applies those to its own pixels, and keeps their detail.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from scanmend.arrays import Flags, Floats, Pixels, marked
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import block_means, blur
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.prepare.fill import Fill
from scanmend.stages.prepare.region import read_side
from scanmend.stages.prepare.values import ValueScale, with_known_values

SAMPLE = 4  # the side of the square that is read for one pixel of a reduced scan
BRIGHTEST = 5  # how many pixels of that square are averaged
BLACK = 1 / 512  # is added to the light before a ratio or a logarithm is taken of it


class DamagedRegion(NamedTuple):
    """This is a rectangle of the scan with the values under its mask. The caller may change `colours`."""

    colours: Pixels
    mask: Pixels  # as it was given
    hidden: Flags  # excluded, transparent or not a number; no stage sees these values


def sampled(
    read: Callable[[Rect], DamagedRegion], rect: Rect, scale: int, limits: Rect, channels: int
) -> DamagedRegion:
    """Read a rectangle of a picture that is reduced `scale` times.

    Each pixel is the mean of the brightest in a small square in the middle of those that it stands for. The mean of
    them all would mix the letters of a page into its paper.
    """
    result = DamagedRegion(np.zeros((*rect.shape, channels), np.float32), *np.zeros((2, *rect.shape), bool))
    whole = rect.scaled(scale) & limits
    for _, square in whole.tiles(read_side(scale), read_side(scale)):
        colours, mask, hidden = (_samples(each, scale) for each in read(square & whole))
        colours = np.where(hidden[..., None], 0, colours).astype(np.float32)
        brightness = np.where(hidden, -np.inf, colours @ np.ones(channels, np.float32))
        chosen = (~hidden & (brightness >= np.sort(brightness)[..., -BRIGHTEST, None])).astype(np.float32)
        counts = chosen.sum(axis=2)
        at = (square & whole).reduced(scale).within(rect)
        result.colours[at] = (chosen[..., None, :] @ colours)[..., 0, :] / np.maximum(counts, 1)[..., None]
        result.mask[at] = marked(mask).any(axis=2)
        result.hidden[at] = counts == 0
    return result


def _samples(pixels: Pixels, scale: int) -> Pixels:
    """Gather the pixels in the middle of each square of side `scale` along a new third axis."""
    rows, columns = (_middles(size, scale) for size in pixels.shape[:2])
    squares = pixels.take(rows, axis=0).take(columns, axis=2).swapaxes(1, 2)
    return squares.reshape(len(rows), len(columns), SAMPLE**2, *pixels.shape[2:])


def _middles(size: int, scale: int) -> Pixels:
    starts = np.arange(0, size, scale) + (scale - SAMPLE) // 2
    return np.asarray(np.minimum(starts[:, None] + np.arange(SAMPLE), size - 1))


def first_layers(
    region: DamagedRegion, rect: Rect, scale: int, earlier: Sequence[Fill], coarser: Sequence[Fill], step: int
) -> tuple[dict[str, Floats], Flags, ValueScale]:
    """Return a window's layers, its hole, and the scale of its values.

    The hole is all that is neither clean nor done by an `earlier` window. The `coarser` fills are of a scale that is
    `step` times coarser, and `step` is 0 if there are none.
    """
    hole = marked(region.mask) | region.hidden
    unseen = region.hidden if step or hole.all() else hole
    value_scale = ValueScale.of(with_known_values(region.colours.copy(), unseen), unseen)
    value_scale = dataclasses.replace(value_scale, compressed=False)  # a ratio must not depend on the brightness
    damaged = value_scale.to_stage(with_known_values(region.colours, region.hidden))
    fill_roughly(damaged, region.hidden)
    layers = {"damaged": damaged}
    if step:
        layers["coarse"] = scaled(damaged, _enlarged_factors(hole, rect, coarser, step, damaged.shape[2]))
    image = np.where(hole[..., None], layers["coarse"], damaged) if step else damaged.copy()
    for fill in earlier:
        seen = fill.within(rect)
        visible = ~region.hidden[seen.ys, seen.xs]
        ys, xs = seen.ys[visible], seen.xs[visible]
        values = seen.values[visible]
        image[ys, xs] = value_scale.to_stage(values) if scale == 1 else scaled(damaged[ys, xs], values)
        hole[ys, xs] = False
    if not step:
        fill_roughly(image, hole)
    return layers | {"image": image}, hole, value_scale


def _enlarged_factors(hole: Flags, rect: Rect, fills: Sequence[Fill], step: int, channels: int) -> Floats:
    """Enlarge the factors of a coarser scale to a window. They are 1 outside the mask, and guessed in any gap."""
    missing = block_means(hole[..., None].astype(np.float32), step)[..., 0] > 0.5
    factors = np.ones((*missing.shape, channels), np.float32)
    for fill in fills:
        ys, xs, values, _ = fill.within(rect.reduced(step))
        factors[ys, xs] = values
        missing[ys, xs] = False
    if not missing.all():
        fill_roughly(factors, missing)
    return blur(factors.repeat(step, axis=1)[:, : hole.shape[1]].repeat(step, axis=0)[: hole.shape[0]], step / 2)


def factors_between(before: Floats, after: Floats) -> Floats:
    """Return the factors by which `scaled` turns one picture into another."""
    return (np.maximum(after, 0) + BLACK) / (np.maximum(before, 0) + BLACK)


def scaled(values: Floats, factors: Floats) -> Floats:
    """Multiply light by factors. Values below black are shifted as black is."""
    return values + (np.maximum(values, 0) + BLACK) * (factors - 1)


def unclipped(value_scale: ValueScale, colours: Pixels, dtype: np.dtype[Any]) -> ValueScale:
    """Let corrected pixels leave the range of the known ones, as far as the scan's white."""
    if dtype.kind == "f":
        high = 1 if colours.max() <= 1 else np.finfo(dtype).max
    else:
        high = 1 if dtype.kind == "b" else np.iinfo(dtype).max
    return dataclasses.replace(value_scale, low=np.array(min(float(colours.min()), 0)), high=np.array(float(high)))
