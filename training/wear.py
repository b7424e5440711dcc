"""The damage that prints suffer: creases, crazing, flakes, losses, worn edges, blots and scuffs."""

import math

import cv2
import numpy as np
from scipy.spatial import KDTree

from training import shapes
from training.sampling import (
    Image,
    Rng,
    blur,
    chance,
    fractal_noise,
    grey,
    log_uniform,
    rotation,
    smooth_noise,
    walk,
    wave,
)
from training.shapes import Canvas

KINDS = {
    "cracks": 0.3,
    "creases": 0.16,
    "crazing": 0.13,
    "nicks": 0.05,
    "flakes": 0.1,
    "losses": 0.06,
    "edges": 0.04,
    "blots": 0.08,
    "scuffs": 0.08,
}


def worn(rng: Rng, picture: Image, kind: str | None = None) -> Image:
    """Lay up to three kinds of damage on a print. A kind that is named comes alone."""
    count = rng.choice([1, 2, 3], p=[0.4, 0.4, 0.2])
    kinds = [kind] if kind else rng.choice(list(KINDS), count, p=list(KINDS.values()))
    side = len(picture)
    paper = _paper(rng, picture)
    for each in kinds:
        if each == "blots":
            picture = _blotted(rng, picture, paper)
        elif each == "scuffs":
            picture = _mixed(picture, paper, blur(_scuffs(rng, side), rng.uniform(0, 1)) * rng.uniform(0.35, 1))
        elif each in PATCHES:
            picture = _peeled(rng, picture, PATCHES[each](rng, side), paper)
        else:
            picture = _cracked(rng, picture, _roughened(rng, LINES[each](rng, side)), paper)
    return picture


def _paper(rng: Rng, picture: Image) -> Image:
    """Draw what shows where the emulsion is gone: white or yellowed paper, with its fibres."""
    side = len(picture)
    coloured = np.abs(picture[::8, ::8, 0] - picture[::8, ::8, 2]).max() > 1e-3
    hue = np.array([0, rng.uniform(0.15, 0.5), 1]) if chance(rng, 0.9) else np.array([0.6, 0.25, 0])
    highlights = float(np.quantile(picture[::4, ::4], 0.9))
    level = min(rng.uniform(max(0.65, highlights - 0.03), 1.15), 1.03)
    yellowing = log_uniform(rng, 0.015, 0.45) * coloured * (1 + 0.35 * smooth_noise(rng, side, log_uniform(rng, 5, 60)))
    fibres = 1 + log_uniform(rng, 0.004, 0.06) * fractal_noise(rng, side, 1.5, 24, 0.9)
    return np.asarray(level * fibres[..., None] * (1 - yellowing[..., None] * hue), np.float32)


def _cracked(rng: Rng, picture: Image, cover: Image, paper: Image) -> Image:
    """A crack shows paper or holds dirt, and its raised edges catch the light on one side."""
    side = len(picture)
    if chance(rng, 0.6):
        picture = _in_relief(rng, picture, cover)
    if chance(rng, 0.5):  # the emulsion has held in places
        held = smooth_noise(rng, side, log_uniform(rng, 6, 60))
        cover = cover * np.clip(0.85 + rng.uniform(0.15, 0.5) * held, 0.1, 1)
    dirt = picture * np.float32(rng.uniform(0.15, 0.65)) * paper / (grey(paper)[..., None] + 0.01)
    if chance(rng, 0.1 + 0.3 * (picture.mean() > 0.6)):
        return _mixed(picture, dirt, blur(cover, rng.uniform(0, 0.8)))
    picture = _mixed(picture, paper, blur(cover, rng.uniform(0, 0.9)) * min(log_uniform(rng, 0.35, 1.6), 1))
    if chance(rng, 0.25):  # a wide crack goes through the paper too
        core = np.clip((blur(cover, rng.uniform(1.2, 2.5)) - 0.75) * 6 + 0.5 * smooth_noise(rng, side, 6), 0, 1)
        picture = _mixed(picture, (dirt + paper * rng.random(dtype=np.float32)) / 1.6, core * cover)
    return picture


def _peeled(rng: Rng, picture: Image, cover: Image, paper: Image) -> Image:
    side = len(picture)
    if chance(rng, 0.45):
        picture = _in_relief(rng, picture, cover)
    if chance(rng, 0.25):  # brown card or glue lies under the white layer
        deeper = np.clip((blur(cover, rng.uniform(1.5, 5)) - 0.8) * 10 + fractal_noise(rng, side, 3, 40, 0.7), 0, 1)
        card = paper * rng.uniform(0.6, 0.95) * (paper / paper.max(axis=2, keepdims=True)) ** 1.5
        paper = _mixed(paper, card, deeper)
    elif chance(rng, 0.07):  # lost emulsion on a glass negative prints black
        paper = paper * np.float32(rng.uniform(0, 0.2))
    return _mixed(picture, paper, blur(cover, rng.uniform(0, 0.9)) * min(rng.uniform(0.75, 1.8), 1))


def _in_relief(rng: Rng, picture: Image, cover: Image) -> Image:
    width = rng.uniform(0.6, 1.5)
    down, across = np.gradient(blur(cover, width))
    cos, sin = rotation(rng.uniform(0, 7))[0]
    slope = (cos * down + sin * across) * width * log_uniform(rng, 0.6, 3)
    slope = np.clip(slope * (1 + 0.4 * smooth_noise(rng, len(picture), 14)), -0.7, 0.5)[..., None]
    return np.asarray(picture + np.minimum(slope, 0) * picture + np.maximum(slope, 0) * (1 - picture) / 2, np.float32)


def _roughened(rng: Rng, cover: Image) -> Image:
    """Make the edges ragged, and chip flakes off them."""
    side = len(cover)
    cover = _warped(rng, cover, rng.uniform(0, 1.1), rng.uniform(2, 6))
    if chance(rng, 0.45):
        near = blur(cover, rng.uniform(1.5, 4))
        near = near / (np.quantile(near[::2, ::2], 0.995) + 0.05)
        field = near * (1 + 0.45 * fractal_noise(rng, side, 2, 48, 0.9)) - rng.uniform(0.8, 1.4)
        cover = np.maximum(cover, np.clip(field * 8, 0, 1))
    return np.asarray(cover, np.float32)


def _warped(rng: Rng, plane: Image, amount: float, period: float) -> Image:
    side = len(plane)
    y, x = np.mgrid[:side, :side].astype(np.float32)
    x, y = (each + np.float32(amount) * smooth_noise(rng, side, period) for each in (x, y))
    return np.asarray(cv2.remap(plane, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT))


def _creases(rng: Rng, side: int) -> Image:
    """Draw folds right across the print. Each is a bundle of strands that part and join again."""
    canvas = Canvas(side)
    width = log_uniform(rng, 1, 8)
    for _ in range(rng.integers(1, 4)):
        heading = rng.integers(2) * math.pi / 2 + rng.normal(0, 0.05) if chance(rng, 0.6) else rng.uniform(0, 7)
        count = side + 8
        spine = walk(np.zeros(2), heading + rng.uniform(0.01, 0.12) * wave(rng, count, rng.uniform(8, 60)), 2)
        spine += rng.uniform(0.05, 0.95, 2) * side - spine[count // 2]
        for strand in range(rng.integers(1, 6)):
            start, stop = np.sort(rng.integers(count - 4, size=2)) + np.array([0, 4]) if strand else (0, count)
            aside = (0.4 + min(strand, 1) * rng.uniform(1, 4)) * wave(rng, count, rng.uniform(2, 14))
            path = spine + aside[:, None] * rotation(heading)[1]
            swelling = rng.uniform(0.15, 0.55) * (wave(rng, count, 2) + wave(rng, count, 16))
            widths = width * np.exp(swelling) * (0.45 if strand else 1)
            canvas.stroke(path[start:stop], widths[start:stop], rng.uniform(0.7, 1))
    return canvas.cover()


def _crazing(rng: Rng, side: int) -> Image:
    """Draw a net of cracks, as the borders of the cells around random points. Bending makes the cells long."""
    cell = log_uniform(rng, 12, 80)
    stretch = log_uniform(rng, 1, 5)
    y, x = np.mgrid[:side, :side].astype(np.float32)
    x, y = (each + cell * rng.uniform(0.1, 0.3) * fractal_noise(rng, side, 5, 2.5 * cell, 0.5) for each in (x, y))
    y = y + rng.normal(0, 0.5) * (x - side / 2) ** 2 / side
    places = np.dstack([x, y]).reshape(-1, 2) @ rotation(rng.uniform(0, 7)) * (stretch**-0.7, stretch**0.3) / cell
    low, high = places.min(axis=0), places.max(axis=0)
    centres = rng.uniform(low, high, (int(np.prod(high - low)) + 3, 2))
    distances = KDTree(centres).query(places, 2)[0]
    gap = (distances[:, 1] - distances[:, 0]).reshape(side, side)
    slope = np.hypot(*np.gradient(gap)).astype(np.float32)
    away = gap / (cv2.dilate(slope, np.ones((3, 3), np.uint8)) + 1e-4)
    widths = log_uniform(rng, 0.7, 3) * np.exp(0.45 * fractal_noise(rng, side, 3, 2 * cell, 0.8))
    present = fractal_noise(rng, side, cell / 2, 1.5 * side, 0.75) + rng.uniform(-0.2, 1.8)
    widths = widths * np.clip(1.5 * present, 0, 1)
    return np.asarray(np.clip(np.minimum(widths / 2 + 0.5 - away, widths), 0, 1), np.float32)


def _nicks(rng: Rng, side: int) -> Image:
    """Draw a few short cracks, of which some run in from the edge."""
    canvas = Canvas(side)
    for _ in range(int(log_uniform(rng, 1, 12))):
        count = int(log_uniform(rng, 8, 70))
        headings = rng.uniform(0, 7) + 0.25 * wave(rng, count, 15) + rng.uniform(0.05, 0.4) * wave(rng, count, 2)
        taper = np.sin(np.linspace(0.2, 3, count))
        widths = log_uniform(rng, 0.9, 4) * taper * np.exp(0.4 * wave(rng, count, 3))
        canvas.stroke(walk(rng.uniform(0, side, 2), headings, 1.5), widths, rng.uniform(0.6, 1))
    return canvas.cover()


def _losses(rng: Rng, side: int) -> Image:
    """Draw large patches that were torn off, with straighter edges than flakes have."""
    canvas = Canvas(side)
    for _ in range(rng.integers(1, 4)):
        angles = np.sort(rng.uniform(0, 2 * math.pi, rng.integers(6, 16)))
        radii = log_uniform(rng, 0.04, 0.28) * side * rng.lognormal(0, 0.25, len(angles))
        corners = radii[:, None] * np.column_stack([np.cos(angles) * log_uniform(rng, 1, 2), np.sin(angles)])
        canvas.polygon(corners @ rotation(rng.uniform(0, 7)) + rng.uniform(0.05, 0.95, 2) * side, 1)
    return _warped(rng, _warped(rng, canvas.cover(), rng.uniform(1, 5), 18), rng.uniform(0.3, 1.5), 4)


def _edges(rng: Rng, side: int) -> Image:
    """Draw the wear along an edge, or across a corner."""
    y, x = np.mgrid[:side, :side].astype(np.float32)
    inward = y if chance(rng, 0.5) else (y + x * log_uniform(rng, 0.4, 2.5)) / 3
    depth = log_uniform(rng, 3, 20)
    field = rng.uniform(-0.5, 1.5) - inward / depth + fractal_noise(rng, side, 2, 60, rng.uniform(0.55, 0.9))
    return np.ascontiguousarray(np.rot90(np.clip(field * 6, 0, 1), int(rng.integers(4))), np.float32)


def _blotted(rng: Rng, picture: Image, paper: Image) -> Image:
    """Spatter ink, mould, fly specks or paint, in many sizes."""
    side = len(picture)
    canvas = Canvas(side)
    smallest = log_uniform(rng, 0.6, 2)
    stretch = rng.uniform(1, 1.5)
    spread = rng.uniform(0, 0.6)
    turn = rotation(rng.uniform(0, 7))
    for _ in range(int(log_uniform(rng, 10, 900) * (side / 256 / smallest) ** 2) + 2):
        radius = min(smallest * (1 + rng.pareto(2.2)), 13)
        angles = np.linspace(0, 2 * math.pi, 14, endpoint=False)
        radii = radius * np.exp(rng.uniform(0.03, 0.3) * wave(rng, 14, 1.7))
        outline = radii[:, None] * np.column_stack([np.cos(angles) * stretch, np.sin(angles)])
        canvas.polygon(outline @ turn + rng.uniform(0, side, 2), 1 - spread * rng.random())
    cover = blur(canvas.cover(), rng.uniform(0, 1))
    if chance(rng, 0.4):
        cover = cover * np.clip(2 * smooth_noise(rng, side, side / 2) + 1, 0, 1)
    if chance(rng, 0.3):
        return _mixed(picture, paper, cover)
    tint = (paper / paper.max(axis=2, keepdims=True)) ** rng.uniform(0, 3)
    return _mixed(picture, picture * tint * rng.uniform(0.08, 0.6), cover)


def _scuffs(rng: Rng, side: int) -> Image:
    """Draw what rubbed the surface: curved scratches, scribbles, and the ring that a glass or a mat leaves."""
    canvas = Canvas(side)
    ring = chance(rng, 0.3)
    width = log_uniform(rng, 2, 9) if ring else log_uniform(rng, 0.8, 4)
    for _ in range(1 if ring else int(log_uniform(rng, 1, 14))):
        if ring:
            radius = side * rng.uniform(0.12, 0.6)
            count = int(radius * rng.uniform(2, 6.3) / 1.5) + 4
            turning = 1.5 / radius * (1 + 0.25 * wave(rng, count, radius / 2))
        else:
            count = int(log_uniform(rng, 12, side / 1.5 + 13))
            turning = log_uniform(rng, 0.003, 0.15) * wave(rng, count, log_uniform(rng, 6, 60))
        path = walk(np.zeros(2), rng.uniform(0, 7) + np.cumsum(turning), 1.5)
        widths = width * np.exp(0.2 * wave(rng, count, 3) + 0.35 * wave(rng, count, 30))
        canvas.stroke(path - path.mean(axis=0) + rng.uniform(0.1, 0.9, 2) * side, widths, rng.uniform(0.6, 1))
    grit = np.clip(0.85 + rng.uniform(0.1, 0.35) * fractal_noise(rng, side, 1.5, 40, 1), 0, 1)
    return np.asarray(_warped(rng, canvas.cover(), rng.uniform(0, 1), 2.5) * grit, np.float32)


def _mixed(under: Image, over: Image, cover: Image) -> Image:
    return np.asarray(under + (over - under) * cover[..., None], np.float32)


LINES = {
    "cracks": lambda rng, side: shapes.cracks(rng, side, glass=False),
    "creases": _creases,
    "crazing": _crazing,
    "nicks": _nicks,
}
PATCHES = {"flakes": shapes.flakes, "losses": _losses, "edges": _edges}
