"""This module follows the ridge under a click to both its ends."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.detect.tracing.ribbons import BORDER, Picture, best_path, normals_of, step_means
from scanmend.stages.detect.tracing.ridges import FAINTEST, GAITS, HALF, NO_EDGE, STRAIGHT, WINDING, Gait, Line, crests

LONGEST = 2**13  # steps of a line in each direction
NEAR_THE_EDGE = 1  # the gain for reaching the scan's edge, since a line that comes near it most likely does
SURE_SCRATCH, EVEN_SCRATCH = 8, 0.3  # the least gain of a straight scratch, in all and for each step
LONG_SCRATCH = 2048  # pixels over which a line is clearly straight, so that it need not be followed as a winding one
STRAIGHT_FAVOUR = 1.5  # where two lines cross at the click, a straight one needs so many times less merit
Doubt = Callable[[Floats], Floats]  # says of each point, from 0 to 1, how surely it is no damage


class Seed(NamedTuple):
    """A seed is the piece of a line that lies under a click."""

    merit: float
    point: Floats
    heading: Floats
    contrast: float
    scale: int

    def is_on(self, other: "Seed") -> bool:
        is_parallel = abs(self.heading @ other.heading) > 0.9 and self.contrast * other.contrast > 0
        return bool(is_parallel and np.hypot(*(self.point - other.point)) <= 2 * max(self.scale, other.scale))


def line_at(picture: Picture, click: Floats, reach: float, doubt: Doubt) -> Line | None:
    """Give the whole line that passes within `reach` of a click."""
    winding, straight = (_best_seed(picture, click, reach, gait, doubt) for gait in GAITS)
    is_one_line = winding and straight and winding.is_on(straight)
    scratch, support = None, 0.0
    if straight and (not winding or is_one_line or STRAIGHT_FAVOUR * straight.merit > winding.merit):
        line, gain = _followed(picture, straight, STRAIGHT, doubt)
        if gain >= max(SURE_SCRATCH, EVEN_SCRATCH * len(line.points)):
            scratch, support = line, gain * line.scale * line.step
    if not winding or (scratch and (not is_one_line or support > LONG_SCRATCH)):
        return scratch
    line, gain = _followed(picture, winding, WINDING, doubt)
    return scratch if support > gain * line.scale else line


def _followed(picture: Picture, seed: Seed, gait: Gait, doubt: Doubt) -> tuple[Line, float]:
    back, gain_back = _walk(picture, seed._replace(heading=-seed.heading), gait, doubt)
    forth, gain_forth = _walk(picture, seed, gait, doubt)
    return Line(np.concatenate([back[:0:-1], forth]), seed.contrast, seed.scale, gait.step), gain_back + gain_forth


def _best_seed(picture: Picture, click: Floats, reach: float, gait: Gait, doubt: Doubt) -> Seed | None:
    seeds = [seed for scale in gait.scales_for(reach) for seed in _seeds(picture, click, reach, gait, scale, doubt)]
    return max((seed for seed in seeds if seed.merit > 0), key=lambda seed: seed.merit, default=None)


def _seeds(picture: Picture, click: Floats, reach: float, gait: Gait, scale: int, doubt: Doubt) -> list[Seed]:
    """Try short straight pieces in every direction near the click, and give the best bright and the best dark one."""
    angles = np.arange(gait.angles) * np.pi / gait.angles
    headings = np.column_stack([np.sin(angles), np.cos(angles)])
    normals = normals_of(headings)
    along = scale * (np.arange(-gait.around * gait.step, gait.around * gait.step) + 0.5)
    points = click + along[:, None] * headings[:, None]
    half = max(math.ceil(reach / scale), HALF)
    ribbon = picture.ribbon(points.reshape(-1, 2), normals.repeat(len(along), axis=0), half + BORDER, scale)
    heights, noise = (each.reshape(gait.angles, 2 * gait.around, -1) for each in gait.ridges(ribbon))
    if gait is STRAIGHT:  # no single step may carry it
        clarities = np.clip(heights / noise, -3, 3).mean(axis=1)
        contrasts = np.median(heights, axis=1)
        profiles = np.nansum(ribbon.reshape(gait.angles, len(along), -1), axis=1) / len(along)
        contrasts *= crests(profiles)[0] * contrasts > NO_EDGE * contrasts**2
    else:
        contrasts = heights.mean(axis=1)
        clarities = contrasts / np.median(noise)

    offsets = np.arange(-half, half + 1) * scale
    places = click + offsets[:, None] * normals[:, None]
    distances = np.maximum(abs(offsets) - scale, 0) / reach
    weights = (distances <= 1) / (1 + 3 * distances) * (1 - 0.7 * doubt(places)) / scale**0.25
    merits = weights * np.sqrt(abs(contrasts * clarities))
    seeds = []
    for sign in (1, -1):
        clear = merits * (sign * clarities > gait.clarity) * (sign * contrasts > FAINTEST * scale)
        at = np.unravel_index(clear.argmax(), clear.shape)
        seeds.append(Seed(float(clear[at]), places[at], headings[at[0]], float(contrasts[at]), scale))
    return seeds


def _walk(picture: Picture, seed: Seed, gait: Gait, doubt: Doubt) -> tuple[Floats, float]:
    """Follow a ridge in one direction. Give its points up to where it had gained most, and that gain."""
    stride = seed.scale * gait.step
    trail = [seed.point + behind * stride * seed.heading for behind in range(-gait.memory, 1)]
    totals = [0.0]
    best = 0.0
    visited = set[tuple[float, ...]]()
    is_inside = True
    while is_inside and len(totals) < LONGEST and totals[-1] > best - gait.patience:
        heading = trail[-1] - trail[-1 - gait.memory]
        points, gains = _advance(picture, seed._replace(point=trail[-1], heading=heading), gait, doubt)
        cells = set(map(tuple, (points // (2 * stride)).tolist()))
        if cells <= visited:  # it runs in a circle
            break
        visited |= cells
        for point, gain in zip(points, gains.tolist(), strict=True):
            is_inside = 0 <= point[0] < picture.whole.bottom and 0 <= point[1] < picture.whole.right
            trail.append(point)
            totals.append(totals[-1] + (gain if is_inside else NEAR_THE_EDGE))
            best = max(best, totals[-1])
            if not is_inside:
                break
    return np.array(trail[gait.memory :][: totals.index(best) + 1]), best


def _advance(picture: Picture, seed: Seed, gait: Gait, doubt: Doubt) -> tuple[Floats, Floats]:
    """Find the best path ahead of a point, and give the points of its first half with the gain of each."""
    normal = normals_of(seed.heading)
    along = seed.scale * (np.arange(gait.ahead * gait.step) + (gait.step + 1) / 2)
    points = seed.point + along[:, None] * (-normal[1], normal[0])
    heights, noise = gait.ridges(picture.ribbon(points, np.tile(normal, (len(points), 1)), HALF + BORDER, seed.scale))
    places = step_means(points, gait.step)[:, None] + seed.scale * np.arange(-HALF, HALF + 1)[:, None] * normal
    gains = gait.gains(heights, noise, seed.contrast, 0 if gait is STRAIGHT else doubt(places))
    pull = 0.3 * np.clip(heights / seed.contrast, 0, 2)  # which keeps the path on the crest of a clear ridge
    path = best_path(np.asarray(gains + pull, float), gait.turn_cost, HALF)[: gait.ahead // 2]
    return places[np.arange(len(path)), path], gains[np.arange(len(path)), path]
