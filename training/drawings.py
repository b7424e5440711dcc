"""Whole pictures that are drawn because they look like damage and must stay: stars, music, charts and patterns."""

import math
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from training.lookalikes import lettering
from training.sampling import Image, Rng, blur, chance, fractal_noise, log_uniform, rotation, walk, wave
from training.shapes import Canvas


def stars(rng: Rng, picture: Image) -> Image:
    """Draw a night sky, often above a dim part of the picture. Most stars are faint, and a few saturate."""
    side = len(picture)
    count = int(log_uniform(rng, 40, 2500) * (side / 256) ** 2) + 1
    light: Image = np.zeros((2 * side, 2 * side, 3), np.float32)
    colours = 1 + rng.normal(0, 0.15 * rng.random(), (count, 1)) * (1, 0, -1)
    light[tuple(rng.integers(2 * side, size=(2, count)))] = (1 + rng.pareto(1.1, (count, 1))).clip(0, 90) * colours
    width = log_uniform(rng, 0.5, 2) * min(1, (600 * (side / 256) ** 2 / count) ** 0.3)
    light = cv2.resize(blur(light, 2 * width), (side, side), interpolation=cv2.INTER_AREA)
    light = (light + rng.uniform(0, 0.3) * blur(light, 3 * width)) * 25 * width**2 * log_uniform(rng, 0.08, 0.7)
    haze = np.exp(rng.uniform(0, 0.6) * fractal_noise(rng, side, 4, side, 0.65))[..., None]
    glow = rng.uniform(0.02, 0.33) * haze * (1 + rng.normal(0, 0.2, 3) * chance(rng, 0.6))
    sky = glow + (rng.uniform(0.6, 1) - glow) * (1 - np.exp(-light))
    if chance(rng, 0.4):
        horizon = side * (rng.uniform(0.6, 0.95) + 0.04 * wave(rng, side, log_uniform(rng, 4, 80)))
        sky = np.where((np.arange(side)[:, None] > horizon)[..., None], picture * rng.uniform(0.05, 0.6), sky)
    return np.asarray(sky, np.float32)


def music(rng: Rng, side: int) -> Image:
    """Draw a page of music: staves, notes with stems and beams, dots, slurs and bar lines."""
    paper = rng.uniform(0.6, 1) * (1 - np.array([0, 0.4, 1]) * rng.uniform(0, 0.2))
    return np.asarray(paper * (1 - rng.uniform(0.7, 1) * _score(rng, side))[..., None], np.float32)


def _score(rng: Rng, side: int) -> Image:
    canvas = Canvas(side)
    space = log_uniform(rng, 4, 22)
    pen = max(space * rng.uniform(0.07, 0.15), 0.7)
    step = space * rng.uniform(1.8, 4.5)
    angles = np.linspace(0, 2 * math.pi, 20)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    head = circle * (rng.uniform(0.62, 0.8), 0.48) * space @ rotation(-rng.uniform(0.2, 0.6))

    def line(start: tuple[float, float], end: tuple[float, float], width: float, opacity: float = 1) -> None:
        canvas.stroke(np.array([start, end], float), np.full(2, width), opacity)

    faint = rng.uniform(0.55, 1)
    for top in np.arange(-rng.uniform(0, 6) * space, side, space * rng.uniform(8, 12)):
        for number in range(5):
            line((0, top + number * space), (side, top + number * space), pen, faint)
        for x in np.arange(rng.uniform(0, step), side, step):
            y = top + space / 2 * rng.integers(-2, 11)
            if chance(rng, 0.1):
                line((x, top), (x, top + 4 * space), 1.3 * pen)
                continue
            canvas.polygon(head + np.array([x, y]), 1)
            if chance(rng, 0.15):
                canvas.polygon(head * (0.75, 0.5) + np.array([x, y]), 0)
            up = 1 if y > top + 2 * space else -1
            tip = (x + 0.62 * space * up, y - 3.4 * space * up)
            line((tip[0], y), tip, 1.1 * pen)
            if chance(rng, 0.25):
                line(tip, (tip[0] + step, tip[1] + rng.normal(0, 0.6) * space), 0.45 * space)
            if chance(rng, 0.2):
                beside = (1.3, -0.3) if chance(rng, 0.6) else (0, 1.2 * up)
                canvas.polygon((0.2 * circle + beside) * space + np.array([x, y]), 1)
            if chance(rng, 0.08):
                slur = walk(np.array([x, y + up * space]), np.linspace(0.5, -0.5, 12) * up, step / 6)
                canvas.stroke(slur, pen * (0.6 + np.sin(np.linspace(0, math.pi, 12))), 1)
    return blur(canvas.cover(), rng.uniform(0, 1))


def chart(rng: Rng, side: int, fonts: list[Path]) -> Image:
    """Draw a graph or a diagram: a grid, curves, markers, boxes and labels."""
    ground = rng.uniform(0.8, 1.1) - np.abs(rng.normal(0, 0.05, 3)) if chance(rng, 0.88) else rng.uniform(0, 0.25, 3)
    sheet = np.broadcast_to(np.minimum(ground, 1), (side, side, 3))

    def inked(cover: Image) -> Image:
        colour = rng.random(3) * 0.9 if chance(rng, 0.5) else np.full(3, float(ground.mean() < 0.5))
        return np.asarray(sheet + (colour - sheet) * cover[..., None], np.float32)

    if chance(rng, 0.6):
        grid = np.zeros((side, side), np.float32)
        grid[rng.integers(20) :: rng.integers(15, 90)] = grid[:, rng.integers(20) :: rng.integers(15, 120)] = 1
        sheet = inked(grid * rng.uniform(0.1, 0.7)) if chance(rng, 0.7) else np.maximum(sheet, grid[..., None])
    for _ in range(rng.integers(1, 6)):
        canvas = Canvas(side)
        width = log_uniform(rng, 0.7, 3)
        count = int(log_uniform(rng, 4, 200))
        if chance(rng, 0.55):
            heights = np.cumsum(rng.normal(rng.normal(0, 0.3), log_uniform(rng, 0.05, 3), count)) * side / count
            points = np.column_stack([np.linspace(0.08, 0.95, count) * side, heights - heights.mean()])
            points[:, 1] += rng.uniform(0.2, 0.8) * side
        else:
            corners = rng.uniform(0, side, (rng.integers(2, 7), 2))
            points = np.column_stack([corners[:, 0].repeat(2)[1:], corners[:, 1].repeat(2)[:-1]])
        if chance(rng, 0.85):
            for pair in pairwise(points):
                canvas.stroke(np.array(pair), np.full(2, width), 1)
        cover = canvas.cover()
        if chance(rng, 0.4):
            radius = int(rng.integers(1, 5))
            for x, y in points[:: len(points) // 30 + 1].astype(int).tolist():
                cv2.circle(cover, (x, y), radius, (1,), -1)
        sheet = inked(cover)
    labels = np.zeros((side, side), np.float32)
    for top, left in rng.integers(side, size=(rng.integers(1, 8), 2)):
        labels[top : top + 30, left : left + 90] = 1
    return inked(lettering(rng, side, fonts, (9, 26)) * labels)


def with_pattern(rng: Rng, picture: Image) -> Image:
    """Print polka dots, pinstripes or checks on the darker or the lighter parts, as on folded cloth."""
    side = len(picture)
    pitch = log_uniform(rng, 6, 45)
    grid = np.moveaxis(np.mgrid[:side, :side], 0, 2) @ rotation(rng.uniform(0, 7))
    folds = np.dstack([fractal_noise(rng, side, 30, 120, 0.5) for _ in range(2)]) * rng.uniform(0, 7)
    y, x = np.moveaxis((grid + folds) / pitch, 2, 0)
    x = x + np.floor(y) / 2 * (dots := chance(rng, 0.7))
    across = np.abs(x % 1 - 0.5)
    down = np.abs(y % 1 - 0.5)
    distance = np.hypot(across, down) if dots else np.minimum(across, down + chance(rng, 0.6))
    radius = max(pitch * rng.uniform(0.07, 0.3), 1) if dots else rng.uniform(0.3, 1.2)
    tone = blur(picture, 3).mean(axis=2) * (sign := 1 if chance(rng, 0.7) else -1)
    cloth = blur((tone < np.quantile(tone, rng.uniform(0.3, 1))).astype(np.float32), 0.8)[..., None]
    ground = blur(picture, 2.5)
    ink = np.minimum(ground + rng.uniform(0.3, 0.8), 1) if sign > 0 else ground * rng.uniform(0.1, 0.5)
    printed = ground + (ink - ground) * np.clip(0.5 + radius - distance * pitch, 0, 1)[..., None]
    return np.asarray(picture + (printed - picture) * cloth, np.float32)


def with_mount(rng: Rng, picture: Image) -> Image:
    """Add the white border of a print, straight, deckled or oval, and often the scanner's lid beyond it."""
    side = len(picture)
    grid = (np.moveaxis(np.mgrid[:side, :side], 0, 2) - side / 2) @ rotation(rng.normal(0, 0.015))
    y, x = np.moveaxis(np.abs(grid + rng.normal(0, 0.06 * side, 2)), 2, 0)
    stretch = rng.uniform(0.8, 1.25)
    outward = np.hypot(y, x * stretch) if chance(rng, 0.2) else np.maximum(y, x * stretch)
    outward = outward - side * rng.uniform(0.38, 0.52)
    paper = rng.uniform(0.72, 1) * (1 - np.array([0, 0.3, 1]) * rng.uniform(0, 0.2) * (np.ptp(picture[0, 0]) > 0))
    softness = rng.uniform(1, 2.5) if chance(rng, 0.85) else rng.uniform(10, 40)
    picture = picture + (paper - picture) * np.clip(outward / softness, 0, 1)[..., None]
    if chance(rng, 0.6):
        deckle = np.sin((x + y) / rng.uniform(1.5, 3)) * chance(rng, 0.3)
        lid = rng.uniform(0, 0.3) if chance(rng, 0.6) else 1
        picture += (lid - picture) * np.clip(outward - rng.uniform(3, 25) + deckle, 0, 1)[..., None]
    return np.asarray(picture, np.float32)
