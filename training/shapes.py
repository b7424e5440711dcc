"""The shapes of damage, each drawn as the share of every pixel that it covers."""

import json
import math
from pathlib import Path

import cv2
import numpy as np

from training.sampling import (
    Image,
    Points,
    Rng,
    blur,
    chance,
    fractal_noise,
    log_uniform,
    rotation,
    smooth_noise,
    walk,
    wave,
)

SUPERSAMPLING = 4
Outlines = list[list[Points]]  # polygons in pixels of a scan of about 4,000 dpi, grouped by kind


def read_outlines(path: Path) -> Outlines:
    """From a JSON object that maps each kind's name to a list of polygons, each a list of [x, y]."""
    kinds = json.loads(path.read_text(encoding="utf-8"))
    groups = [[np.array(polygon, float) for polygon in polygons if len(polygon) > 2] for polygons in kinds.values()]
    return [[polygon - polygon.mean(axis=0) for polygon in group] for group in groups if group]


class Canvas:
    """A square that is drawn on at a higher resolution, so that marks may be thinner than a pixel."""

    def __init__(self, side: int) -> None:
        self.side = side
        self.pixels = np.zeros((side * SUPERSAMPLING,) * 2, np.uint8)

    def polygon(self, points: Points, opacity: float) -> None:
        cv2.fillPoly(self.pixels, [np.rint(points * SUPERSAMPLING).astype(np.int32)], (255 * opacity,))

    def stroke(self, points: Points, widths: Points, opacity: float) -> None:
        tangents = np.gradient(points, axis=0)
        normals = tangents[:, ::-1] * (1, -1) / (np.hypot(*tangents.T)[:, None] + 1e-9)
        offsets = normals * np.maximum(widths - 1 / SUPERSAMPLING, 0)[:, None] / 2
        self.polygon(np.concatenate([points + offsets, (points - offsets)[::-1]]), opacity)

    def cover(self) -> Image:
        return np.asarray(cv2.resize(self.pixels, (self.side,) * 2, interpolation=cv2.INTER_AREA) / np.float32(255))


def dust(rng: Rng, side: int, outlines: Outlines, *, sparse: bool) -> Image:
    """Specks, dirt and fibres, as they lie on one scan."""
    canvas = Canvas(side)
    scale = log_uniform(rng, 0.2, 1.1) if chance(rng, 0.95) else rng.uniform(1, 2.5)
    scale = max(scale, 0.22) if sparse else scale
    count = math.ceil(
        log_uniform(rng, *((3, 36) if chance(rng, 0.75) and not sparse else (0.4, 4)))
        * (side / 128) ** 2
        / max(1, 2 * scale)
    )
    spread = rng.uniform(0, 0.45)
    drawn = not outlines or chance(rng, 0.6 if sparse else 0.3)
    shares = np.array([len(group) for group in outlines]) ** 0.8
    for _ in range(count):
        if drawn:
            polygon = _speck(rng)
        else:
            group = outlines[int(np.searchsorted(shares.cumsum(), rng.random() * shares.sum()))]
            polygon = group[rng.integers(len(group))]
        zoom = min(scale, 0.8) if np.abs(polygon).max() > 15 else scale  # no fibre is as wide as the largest specks
        polygon = polygon @ rotation(rng.uniform(0, 7)) * zoom * rng.lognormal(0, 0.25)
        canvas.polygon(polygon + rng.uniform(0, side, 2), 1 - spread * rng.random())
    return canvas.cover()


def _speck(rng: Rng) -> Points:
    angles = np.linspace(0, 2 * math.pi, 14, endpoint=False)
    radii = log_uniform(rng, 3, 9) * np.exp(max(rng.uniform(-0.15, 0.4), 0) * wave(rng, 14, 1.7))
    stretch = 1 if chance(rng, 0.6) else log_uniform(rng, 1, 3)
    return np.column_stack([radii * np.cos(angles) * stretch, radii * np.sin(angles) / stretch**0.7])


def fine_dust(rng: Rng, side: int) -> Image:
    """Specks and nicks of a pixel or two, as a scan of low resolution shows them. Most are faint."""
    canvas = Canvas(side)
    heading = rng.integers(2) * math.pi / 2
    scatter = 0.25 if chance(rng, 0.5) else 3
    scale = log_uniform(rng, 0.8, 1.6)
    nicks = rng.uniform(0, 0.6)
    for _ in range(math.ceil(log_uniform(rng, 2, 50) * (side / 128) ** 2)):
        start = rng.uniform(0, side, 2)
        width = scale * rng.lognormal(0, 0.3)
        length = log_uniform(rng, 2, 9) if chance(rng, nicks) else width * rng.uniform(0.8, 1.5)
        path = walk(start, rng.normal(heading, scatter) + rng.normal(0, 0.3, 4), length / 3)
        canvas.stroke(path, width * np.array([0.6, 1, 1, 0.6]), log_uniform(rng, 0.15, 1))
    return canvas.cover()


def hairs(rng: Rng, side: int) -> Image:
    """Hairs and fibres. Some are uneven along their length, and some are twisted together."""
    canvas = Canvas(side)
    scale = log_uniform(rng, 0.5, 3)
    for _ in range(rng.integers(1, 2 + side // 50)):
        count = max(int(log_uniform(rng, 10, 170) * scale**0.7 / 1.5), 4)
        curvature = log_uniform(rng, 0.02, 0.3) / scale**0.7 * wave(rng, count, log_uniform(rng, 3, 20))
        headings = rng.uniform(0, 7) + np.cumsum(curvature)
        centre = rng.uniform(0, side, 2)
        for strand in range(rng.integers(2, 4) if chance(rng, 0.25) else 1):
            path = walk(np.zeros(2), headings + min(strand, 1) * 0.7 * wave(rng, count, rng.uniform(2, 9)), 1.5)
            widths = scale * rng.uniform(0.7, 1.2) * np.exp(rng.uniform(0, 0.3) * wave(rng, count, 6))
            canvas.stroke(path - path.mean(axis=0) + centre, widths, rng.uniform(0.7, 1))
    fading = 1 + max(rng.uniform(-0.2, 0.3), 0) * smooth_noise(rng, side, log_uniform(rng, 2, 10))
    return np.clip(canvas.cover() * fading, 0, 1)


def scratches(rng: Rng, side: int, *, along_film: bool, short: bool) -> Image:
    """Nearly straight lines. Those that a camera or projector leaves are parallel, along the film, and often broken."""
    canvas = Canvas(side)
    angle = rng.integers(2) * math.pi / 2 + rng.normal(0, 0.01) if along_film else rng.uniform(0, 7)
    width = log_uniform(rng, 0.6, 5 if along_film or short else 2.2)
    centre = rng.uniform(0, side, 2)
    for _ in range(int(log_uniform(rng, 1, 7 / max(width / 2, 1)))):
        length = log_uniform(rng, 12, 130) if short else side * (3 if along_film else rng.uniform(0.4, 2))
        count = int(length / 2) + 3
        bend = rng.normal(0, 0.00015 if along_film else 0.003) * (np.arange(count) - count / 2)
        path = walk(np.zeros(2), angle + bend + rng.normal(0, 0.002 if along_film else 0.3), 2)
        centre = centre + rng.normal(0, 8, 2) if chance(rng, 0.3) else rng.uniform(0, side, 2)
        path = path - path.mean(axis=0) + centre
        opacity = rng.uniform(0.65, 1)
        widths = width * rng.uniform(0.7, 1.2) * np.exp(rng.uniform(0, 0.3) * wave(rng, count, log_uniform(rng, 2, 30)))
        touching = wave(rng, count, log_uniform(rng, 3, 30)) > (rng.uniform(-1.2, 0.3) if chance(rng, 0.5) else -9)
        for start, stop in np.flatnonzero(np.diff(touching, prepend=False, append=False)).reshape(-1, 2):
            if stop - start > 1:
                to_end = np.minimum(np.arange(stop - start), np.arange(stop - start)[::-1])
                taper = np.minimum(0.5 + to_end * log_uniform(rng, 0.05, 1), 1)
                canvas.stroke(path[start:stop], widths[start:stop] * taper, opacity)
    fading = 1 + max(rng.uniform(-0.1, 0.35), 0) * smooth_noise(rng, side, log_uniform(rng, 3, 50))
    return np.clip(canvas.cover() * fading, 0, 1)


def cracks(rng: Rng, side: int, *, glass: bool) -> Image:
    """Branching cracks and creases. They are ragged in paper, and smooth between their corners in glass."""
    canvas = Canvas(side)
    width = log_uniform(rng, 0.7, 2.6) if glass else log_uniform(rng, 0.8, 5.5 if chance(rng, 0.85) else 11)
    jitter = rng.uniform(0, 0.12) if glass else log_uniform(rng, 0.05, 0.6)
    swelling = rng.uniform(0.05, 0.3) if glass else rng.uniform(0.15, 0.6)
    pending = []
    folded = not glass and chance(rng, 0.4)  # a fold is ragged too, but runs straight, often along an edge
    width = max(width, log_uniform(rng, 1.5, 5)) if folded else width
    most = 2 + side / (40 if glass or width > 2.5 else 20)  # thin cracks may make a whole net
    for _ in range(1 if glass and chance(rng, 0.7) else int(log_uniform(rng, 1, most))):
        heading = rng.uniform(0, 7)
        length = side * rng.uniform(0.9 if glass else 0.3, 2.2)
        if folded and chance(rng, 0.5):
            heading = rng.integers(4) * math.pi / 2 + rng.normal(0, 0.05)
            length = 2.2 * side
        start = rng.uniform(0.1, 0.9, 2) * side - length / 2 * rotation(heading)[0]
        pending.append((start, heading, length, width * rng.uniform(0.5, 1.2), 0))
    while pending:
        start, heading, length, own, depth = pending.pop()
        count = int(length / 1.5) + 4
        corners = np.cumsum(rng.normal(0, 0.45, count) * (rng.random(count) < 0.012))
        drift = rng.uniform(0.06, 0.3) * wave(rng, count, rng.uniform(10, 50))
        course = heading + (corners + drift) * (0.2 if folded else 1)
        headings = course + jitter * wave(rng, count, rng.uniform(1, 3) * max(own / 2, 1))
        path = walk(start, headings, 1.5)
        widths = own * np.exp(swelling * (0.7 * wave(rng, count, 2) + 0.8 * wave(rng, count, 18)))
        taper = np.minimum(np.linspace(rng.uniform(1, 5), 0.25, count), 1)
        canvas.stroke(path, widths * taper, 1 if depth == 0 else rng.uniform(0.55, 1))
        for at in rng.integers(count, size=rng.poisson(length / (500 if glass else 130)) * (depth < 2)):
            turn = rng.choice((-1, 1)) * rng.uniform(0.25, 1.6)
            pending.append((path[at], headings[at] + turn, length * rng.uniform(0.08, 0.5), own * 0.65, depth + 1))
    cover = canvas.cover()
    if not glass and chance(rng, 0.75):  # paper fibres, and stretches where the emulsion has held
        cover = cover * np.clip(0.9 + rng.uniform(0.05, 0.35) * fractal_noise(rng, side, 1.4, 24, 1), 0, 1)
    return cover


def flakes(rng: Rng, side: int) -> Image:
    """Patches of lost emulsion or paint, with crumbs around them."""
    y, x = np.mgrid[:side, :side].astype(np.float32)
    envelope = np.full((side, side), -9, np.float32)
    radius = log_uniform(rng, 5, 75)
    for _ in range(rng.integers(1, 4)):
        (v, u) = rng.uniform(0, side, 2).tolist()
        (cos, sin) = rotation(rng.uniform(0, 7))[0].tolist()
        along = (x - u) * cos + (y - v) * sin
        across = (y - v) * cos - (x - u) * sin
        distance = np.hypot(along / log_uniform(rng, 1, 2.5), across) / (radius * rng.uniform(0.5, 1.1))
        envelope = np.maximum(envelope, 1 - distance)
    envelope = np.maximum(envelope * rng.uniform(1, 3.5), -rng.uniform(2.1, 4.5))
    field = envelope + fractal_noise(rng, side, log_uniform(rng, 1.5, 4), max(radius * 0.6, 6), rng.uniform(0.55, 1))
    slope = np.hypot(cv2.Sobel(field, -1, 1, 0), cv2.Sobel(field, -1, 0, 1)) / 8
    return np.asarray(np.clip(0.5 + field / (slope + 1e-3), 0, 1), np.float32)


def foxing(rng: Rng, side: int) -> Image:
    """Soft, uneven spots of mould or rust."""
    canvas = Canvas(side)
    scale = log_uniform(rng, 0.3, 1.2)
    for _ in range(int(log_uniform(rng, 1, 14) * (side / 128) ** 2)):
        canvas.polygon(_speck(rng) * scale + rng.uniform(0, side, 2), rng.uniform(0.4, 1))
    cover = canvas.cover()
    soft = 0.5 * blur(cover, scale) + 0.6 * blur(cover, 2.5 * scale)
    return np.asarray(np.clip(soft * (1 + 0.2 * smooth_noise(rng, side, 2)), 0, 1))
