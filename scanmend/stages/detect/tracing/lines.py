"""This module finds the ridge under a click and follows it to both its ends, or finds the ridge along a drag."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats
from scanmend.stages.detect.tracing.ribbons import (
    BORDER,
    Picture,
    best_path,
    distances_along,
    evened,
    normals_of,
    ridges,
)

SCALES = (1, 2, 4, 8, 16)  # a line is sought in the picture reduced so often, where it is up to four pixels wide
HALF = 16  # columns on each side of a line, in which its ground is judged
FADING = 0.25  # the share of its contrast at the click down to which a line is followed
NOISE = 1.6  # the multiple of the noise that a ridge must reach to count
LONGEST = 2**15  # steps of a line in each direction
Doubt = Callable[[Floats], Floats]  # says of each point, from 0 to 1, how surely it is no damage


class Gait(NamedTuple):
    """A gait says how a line is followed. Its lengths are in steps."""

    step: int  # pixels of the reduced picture that are averaged along the line
    scales: tuple[int, ...]
    angles: int  # that are tried at the click
    around: int  # the length on each side of the click that is judged first
    ahead: int  # the length that is searched at a time, of which the first half is kept
    memory: int  # the length that gives the heading
    turn_cost: float
    gap_cost: float  # of a step without a ridge, where one with a clear ridge gains 1
    patience: float  # the loss at which a line is given up


WINDING = Gait(step=1, scales=SCALES, angles=16, around=5, ahead=12, memory=8, turn_cost=0.2, gap_cost=1, patience=12)
# A scratch may be as faint as the grain and vanish for long stretches, but it hardly turns.
STRAIGHT = Gait(
    step=16, scales=SCALES[:3], angles=360, around=8, ahead=16, memory=32, turn_cost=1.5, gap_cost=0.5, patience=24
)


class Line(NamedTuple):
    points: Floats
    contrast: float  # negative for a dark line
    scale: int
    step: int

    @property
    def length(self) -> float:
        return float(distances_along(self.points)[-1])


class Seed(NamedTuple):
    """A seed is the piece of a line that lies under a click."""

    merit: float
    point: Floats
    heading: Floats
    contrast: float
    scale: int


def line_at(picture: Picture, click: Floats, reach: float, doubt: Doubt) -> Line | None:
    """Give the whole line that passes within `reach` of a click."""
    seeds = {gait: _seed(picture, click, reach, gait, doubt) for gait in (WINDING, STRAIGHT)}
    winding, straight = (seed and _followed(picture, seed, gait, doubt) for gait, seed in seeds.items())
    if not winding or not straight:
        return winding or straight
    near, far = (np.hypot(*(seed.point - click)) for seed in seeds.values() if seed)
    is_another_line = far > near + 2 * straight.scale
    return winding if is_another_line or straight.length < 1.1 * winding.length + 128 * straight.scale else straight


def line_along(picture: Picture, drag: Floats, reach: float, doubt: Doubt) -> Line | None:
    """Give the clearest line that stays within `reach` of a drag, as far as the drag goes."""
    best, most = None, 0.0
    length = distances_along(drag)[-1]
    for scale in _scales(SCALES, reach):
        if reach > 48 * scale or (length > LONGEST * scale and scale < max(_scales(SCALES, reach))):
            continue
        points, normals = (each[:LONGEST] for each in evened(drag, max(scale, length / LONGEST), reach / 2))
        half = max(math.ceil(reach / scale), HALF)
        ribbon = picture.ribbon_along(points, normals, half + BORDER, scale)
        for step in (1, STRAIGHT.step) if len(points) > 8 * STRAIGHT.step else (1,):
            heights, noise = ridges(_step_means(ribbon, step))
            offsets = np.arange(-half, half + 1) * scale
            places = _step_means(points, step)[:, None] + offsets[:, None] * _step_means(normals, step)[:, None]
            weights = np.where(abs(offsets) <= reach + scale, 1 - 0.3 * (offsets / reach) ** 2, 0)
            weights = weights * (1 - 0.7 * doubt(places))
            for sign in (1, -1):
                merits = weights * np.maximum(sign * heights, 0) / np.sqrt(_along(noise))
                rows = np.arange(len(merits))
                path = best_path(np.sqrt(merits, dtype=float), 0.15 * math.sqrt(merits.max(axis=1).mean()), -1)
                crest = sign * heights[rows, path]
                contrast = float(np.quantile(crest, 0.75))
                gains = _gains(crest, noise[:, 0], contrast)
                kept = _best_stretch(np.where(gains > 0, gains, gains / 3))
                merit = merits[rows, path].mean() / step**0.25
                if merit > most and 3 * len(rows[kept]) > len(rows) and gains[kept].mean() > 0:
                    best, most = Line(places[rows, path][kept], sign * contrast, scale, step), merit
    return best


def _seed(picture: Picture, click: Floats, reach: float, gait: Gait, doubt: Doubt) -> Seed | None:
    """Try short straight pieces of every direction, width and sign near the click, and give the clearest."""
    angles = np.arange(gait.angles) * np.pi / gait.angles
    headings = np.column_stack([np.sin(angles), np.cos(angles)])
    along = np.arange(-gait.around * gait.step, gait.around * gait.step) + 0.5
    normals = normals_of(headings)
    seeds = []
    for scale in _scales(gait.scales, reach):
        half = max(math.ceil(reach / scale), HALF)
        points = click + scale * along[:, None] * headings[:, None]
        ribbon = picture.ribbon(points.reshape(-1, 2), normals.repeat(len(along), axis=0), half + BORDER, scale)
        heights, noise = ridges(_step_means(ribbon, gait.step).reshape(gait.angles, 2 * gait.around, -1))
        offsets = np.arange(-half, half + 1) * scale
        places = click + offsets[:, None] * normals[:, None]
        distances = np.maximum(abs(offsets) - scale, 0) / reach
        weights = (distances <= 1) / (1 + 3 * distances) * (1 - 0.7 * doubt(places))
        noise = noise if gait.step > 1 else np.full_like(noise, np.median(noise))
        for sign in (1, -1):
            clarity = np.clip(sign * heights / noise, -1, 3 if gait.step > 1 else None).mean(axis=1)
            contrast = np.maximum(sign * (np.median(heights, axis=1) if gait.step > 1 else heights.mean(axis=1)), 0)
            merits = weights * np.sqrt(contrast * abs(clarity)) * (clarity > (1.2 if gait.step > 1 else 2.2))
            at = np.unravel_index(merits.argmax(), merits.shape)
            seeds.append(Seed(float(merits[at]), places[at], headings[at[0]], sign * float(contrast[at]), scale))
    best = max(seeds, key=lambda seed: seed.merit)
    return best if best.merit > 0 else None


def _followed(picture: Picture, seed: Seed, gait: Gait, doubt: Doubt) -> Line:
    back, forth = (_walk(picture, seed._replace(heading=way * seed.heading), gait, doubt) for way in (-1, 1))
    return Line(np.concatenate([back[:0:-1], forth]), seed.contrast, seed.scale, gait.step)


def _walk(picture: Picture, seed: Seed, gait: Gait, doubt: Doubt) -> Floats:
    """Follow a ridge in one direction, and give its points up to where it had gained most."""
    stride = seed.scale * gait.step
    trail = [seed.point + behind * stride * seed.heading for behind in range(-gait.memory, 1)]
    totals = [0.0]
    best = 0.0
    visited = set[tuple[float, ...]]()
    along = seed.scale * (np.arange(gait.ahead * gait.step) + (gait.step + 1) / 2)
    offsets = seed.scale * np.arange(-HALF, HALF + 1)
    while len(totals) < LONGEST and totals[-1] > best - gait.patience:
        heading = trail[-1] - trail[-1 - gait.memory]
        heading /= max(np.hypot(*heading), 1e-9)
        points = trail[-1] + along[:, None] * heading
        normal = normals_of(heading)
        ribbon = picture.ribbon(points, np.tile(normal, (len(points), 1)), HALF + BORDER, seed.scale)
        heights, noise = ridges(_step_means(ribbon, gait.step))
        places = _step_means(points, gait.step)[:, None] + offsets[:, None] * normal
        crests = heights * np.sign(seed.contrast)
        gains = _gains(crests, _along(noise), seed.contrast) - doubt(places) * (gait.step == 1)
        gains = np.where(gains > 0, gains, gait.gap_cost * gains)
        pull = 0.3 * np.clip(crests / abs(seed.contrast), 0, 2)  # keeps the path on the crest of a clear ridge
        path = best_path(np.asarray(gains + pull, float), gait.turn_cost, HALF)[: gait.ahead // 2]
        found = places[np.arange(len(path)), path]
        cells = set(map(tuple, (found // (2 * stride)).tolist()))
        if cells <= visited:  # it runs in a circle
            break
        visited |= cells
        for point, gain in zip(found, gains[np.arange(len(path)), path].tolist(), strict=True):
            trail.append(point)
            totals.append(totals[-1] + gain)
            best = max(best, totals[-1])
            if not (0 <= point[0] < picture.whole.bottom and 0 <= point[1] < picture.whole.right):
                totals[-1] += 2  # a line that comes so near to the edge most likely reaches it
                return np.array(trail[gait.memory :][: int(np.argmax(totals)) + 1])
    return np.array(trail[gait.memory :][: int(np.argmax(totals)) + 1])


def _gains(crests: Floats, noise: Floats, contrast: float) -> Floats:
    """Give 1 for a clear ridge and -1 for none. Both count less where the ground is so busy that it would hide one."""
    least = np.maximum(NOISE * noise, FADING * abs(contrast))
    return np.asarray(np.clip(crests / least - 1, -1, 1) * np.clip(abs(contrast) / least, 0.3, 1))


def _best_stretch(gains: Floats) -> slice:
    """Give the stretch with the largest sum."""
    totals = np.append(0, gains.cumsum())
    end = int((totals - np.minimum.accumulate(totals)).argmax())
    return slice(int(totals[: end + 1].argmin()), end)


def _scales(scales: tuple[int, ...], reach: float) -> list[int]:
    """Nobody points at a line that is much wider than the pointer is sure."""
    return [scale for scale in scales if scale <= max(reach / 2, 2)]


def _step_means(rows: Floats, step: int) -> Floats:
    return np.asarray(rows[: len(rows) // step * step].reshape(-1, step, rows.shape[1]).mean(axis=1))


def _along(noise: Floats) -> Floats:
    return np.asarray(ndimage.uniform_filter1d(noise, 5, axis=0))
