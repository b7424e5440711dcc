"""Drawn picture content that resembles damage and must stay: type, eyes, wires, outlines, film edges and halftones."""

import functools
import math
import string
from pathlib import Path

import cv2
import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from training.sampling import Image, Rng, blur, chance, fractal_noise, grey, log_uniform, rotation, smooth_noise, walk
from training.shapes import Canvas

LETTERS = list("eeeeetttaaaooiiiinnnsssrrhhlldcumfpgwybvkjxzéäö")


@functools.lru_cache(maxsize=600)
def _font(path: Path | None, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    if path is None:
        return ImageFont.load_default(size)
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


def _word(rng: Rng, numeric: float) -> str:
    if chance(rng, numeric):
        value = 10 ** rng.uniform(-1, 5)
        return str(rng.choice([f"{value:,.0f}", f"{value:.1f}", f"{value % 100:.2f}", f"{value % 9:.0f}", "-", "..."]))
    word = "".join(rng.choice(LETTERS, rng.integers(1, 9)))
    word = word.upper() if chance(rng, 0.12) else word.title() if chance(rng, 0.3) else word
    return word + (str(rng.choice(list("....,,,:;'!?" + string.punctuation[:15]))) if chance(rng, 0.3) else "")


def lettering(rng: Rng, side: int, fonts: list[Path], sizes: tuple[int, int] = (9, 76)) -> Image:
    """The ink of running text, or of a table with leaders and rules."""
    size = int(log_uniform(rng, *sizes))
    page = Pillow.new("L", (side, side))
    font = _font(fonts[rng.integers(len(fonts))] if fonts else None, size)
    pen = ImageDraw.Draw(page)
    table = chance(rng, 0.55)
    leading = size * rng.uniform(1.1, 2.6)
    numeric = rng.random() if table else 0.05
    left = rng.uniform(-3 * size, side / 4)
    leader = str(rng.choice([".", ". ", ". ", ".  ", ".   ", "- ", "· "])) if table and chance(rng, 0.6) else ""
    ruled = table and chance(rng, 0.3)
    for top in np.arange(-rng.uniform(0, leading), side, leading):
        x = left - rng.uniform(0, 2 * size) * (not table)
        while x < side:
            text = _word(rng, numeric) + " "
            if leader and chance(rng, 0.6):
                text += leader * int(rng.integers(3, 14))
            pen.text((x, top), text, 255, font)
            x += font.getlength(text) + table * rng.uniform(0, 3 * size)
        if ruled:
            pen.line([(0, top - 2), (side, top - 2)], 255, 1 + size // 30)
    for x in rng.uniform(0, side, ruled * rng.integers(3)):
        pen.line([(x, 0), (x, side)], 255, 1 + size // 30)
    turn = cv2.getRotationMatrix2D((side / 2, side / 2), rng.normal(0, 1) if chance(rng, 0.5) else 0, 1)
    ink = np.asarray(cv2.warpAffine(np.asarray(page, np.float32) / 255, turn, (side, side)))
    if chance(rng, 0.4):  # worn type, or a dry ribbon
        ink = ink * np.clip(0.9 + rng.uniform(0.05, 0.25) * smooth_noise(rng, side, rng.uniform(1.5, 8)), 0, 1)
    return blur(np.ascontiguousarray(np.rot90(ink, rng.choice([0, 0, 0, 0, 1, 2, 3]))), rng.uniform(0, 0.6 + size / 60))


def page(rng: Rng, side: int, fonts: list[Path]) -> Image:
    paper = rng.uniform(0.68, 1) * (1 - np.array([0, 0.3, 1]) * log_uniform(rng, 0.005, 0.25))
    ink = np.clip(rng.uniform(0, 0.35) + rng.normal(0, 0.04, 3), 0, 1)
    fibres = log_uniform(rng, 0.001, 0.02) * fractal_noise(rng, side, 2, 64, 0.8)
    sheet = paper + fibres[..., None]
    if chance(rng, 0.2):  # the coloured lines of a ledger or an exercise book
        ruling = np.abs((np.arange(side) + rng.uniform(0, 99)) % rng.uniform(18, 90) - 9) < rng.uniform(0.5, 1.3)
        sheet = sheet * (1 - rng.uniform(0, 0.5, 3) * ruling.reshape((-1, 1, 1) if chance(rng, 0.7) else (1, -1, 1)))
    # A dot with no letter in sight is as likely to be dust, and must not be taught as type.
    drafts = (lettering(rng, side, fonts) for _ in range(5))
    text = next((draft for draft in drafts if draft.mean() > 0.025), np.zeros((side, side)))
    return np.asarray(sheet + (ink - sheet) * text[..., None], np.float32)


def with_caption(rng: Rng, picture: Image, fonts: list[Path]) -> Image:
    """Lettering over the picture, or on a plain ground as on a sign or a box."""
    if chance(rng, 0.4):
        picture = 0.3 * blur(picture, 6) + 0.7 * rng.random(3, np.float32)
    colour = rng.random(3) if chance(rng, 0.3) else np.full(3, picture.mean() < 0.6) + rng.normal(0, 0.05, 3)
    ink = lettering(rng, len(picture), fonts, (12, 130))[..., None] * rng.uniform(0.5, 1)
    return np.asarray(picture + (colour.astype(np.float32) - picture) * ink, np.float32)


def with_eyes(rng: Rng, picture: Image) -> Image:
    """A pair of eyes with catchlights, on a patch of skin."""
    side = len(picture)
    radius = log_uniform(rng, 2.5, 18)
    grid = np.moveaxis(np.mgrid[:side, :side][::-1], 0, 2) - rng.uniform(0.25, 0.75, 2) * side
    x, y = np.moveaxis((grid @ rotation(rng.normal(0, 0.2) + math.pi / 2 * chance(rng, 0.15))) / radius, 2, 0)
    skin = rng.uniform(0.3, 0.95) * np.array([1, rng.uniform(0.72, 0.9), rng.uniform(0.55, 0.8)])

    def paint(colour: Image | float, inside: Image, softness: float = 0) -> None:
        cover = np.clip(0.5 + inside / (softness + 1 / radius), 0, 1).astype(np.float32)[..., None]
        picture[...] += (np.asarray(colour, np.float32) - picture) * cover

    picture = picture.copy()
    paint(skin * (0.8 + 0.4 * blur(picture, 2).mean(axis=2, keepdims=True)), 9 - np.hypot(x, 1.2 * y), 4)
    x = (x + 5.2) % 10.4 - 5.2 + 99 * (np.abs(x - 5.2) > 10.4)
    lid = rng.uniform(0.65, 1.05) * (1 - (x / 2.4) ** 2)
    opening = lid - np.abs(y)
    centre = np.hypot(x - rng.normal(0, 0.3), y + 0.1)
    paint(skin * rng.uniform(0.45, 0.9), 2.4 - np.hypot(x / 1.3, y + 0.3), 2)
    paint(rng.uniform(0, 0.2), lid + rng.uniform(0.1, 0.3) - np.abs(y + 0.12), 0.1)
    paint(skin * 0.4 + rng.uniform(0.05, 0.55), opening, 0.1)
    paint(np.abs(rng.uniform(0.03, 0.4) + rng.normal(0, 0.05, 3)), np.minimum(opening, 1 - centre), 0.1)
    paint(rng.uniform(0, 0.1), rng.uniform(0.3, 0.6) - centre, 0.1)
    for u, v in rng.normal((0, -0.2), (0.3, 0.2), (rng.integers(1, 3), 2)):
        paint(rng.uniform(0.7, 1), rng.uniform(0.1, 0.3) - np.hypot((x - u) * rng.uniform(0.7, 1.3), y - v))
    return picture


def with_wires(rng: Rng, picture: Image) -> Image:
    """Dark lines that sag or run straight, and are even along their length."""
    canvas = Canvas(side := len(picture))
    width = log_uniform(rng, 0.6, 3)
    angle = rng.uniform(0.06, 1.5) * rng.choice((-1, 1))
    for _ in range(rng.integers(1, 5)):
        headings = angle + rng.normal(0, 0.04) + rng.uniform(0, 0.004) * np.arange(-side // 2, side // 2)
        path = walk(np.zeros(2), headings, 3)
        canvas.stroke(path - path[side // 2] + rng.uniform(0, side, 2), np.full(len(path), width), 1)
    return picture * (1 - rng.uniform(0.4, 0.95) * blur(canvas.cover(), rng.uniform(0, 0.9)))[..., None]


def line_art(rng: Rng, picture: Image) -> Image:
    """Flat tints with inked outlines, as in a woodcut, a map or a cartoon. The shapes are the picture's, or random."""
    side = len(picture)
    count = int(rng.integers(2, 6))
    if chance(rng, 0.5):
        field = blur(grey(picture), rng.uniform(1.5, 5))
    else:
        field = fractal_noise(rng, side, log_uniform(rng, 6, 30), log_uniform(rng, 30, 250), rng.uniform(0.3, 0.8))
    field = np.asarray(cv2.resize(field, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC))
    regions = np.digitize(field, np.quantile(field[::4, ::4], np.sort(rng.uniform(0.1, 0.9, count - 1)))).astype(
        np.uint8
    )
    paper = rng.uniform(0.7, 1) * (1 - np.array([0, 0.3, 1]) * rng.uniform(0, 0.3))
    tints = paper * np.clip(1 - rng.uniform(0.1, 0.9, (count, 1)) * rng.uniform(0.6, 1.3, (count, 3)), 0.05, 1)
    tints[rng.integers(count)] = paper
    sheet = tints.astype(np.float32)[regions]
    pen = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (int(rng.integers(2, 7)),) * 2)
    if chance(rng, 0.85):
        sheet[cv2.morphologyEx(regions, cv2.MORPH_GRADIENT, pen) > 0] = rng.uniform(0, 0.3) + rng.uniform(0, 0.1, 3)
    if chance(rng, 0.5):
        _add_dots(rng, sheet, (paper if chance(rng, 0.75) else tints[rng.integers(count)]).tolist())
    sheet = blur(np.asarray(cv2.resize(sheet, (side, side), interpolation=cv2.INTER_AREA)), rng.uniform(0, 0.8))
    return sheet * (1 + log_uniform(rng, 0.003, 0.03) * fractal_noise(rng, side, 2, 64, 0.8))[..., None]


def _add_dots(rng: Rng, sheet: Image, colour: list[float]) -> None:
    """Snow, spray or a pattern: rounded dots that are alike in size, and in one of the picture's own tints."""
    radius = log_uniform(rng, 3, 12)
    side = len(sheet)
    for _ in range(int(log_uniform(rng, 0.003, 0.03) * side**2 / radius**2) + 3):
        axes = (radius * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.15, 2)).round().astype(int).tolist()
        cv2.ellipse(sheet, rng.integers(side, size=2).tolist(), axes, rng.uniform(0, 180), 0, 360, colour, -1)


def with_film_edge(rng: Rng, picture: Image) -> Image:
    """The frame's border, with or without sprocket holes."""
    side = len(picture)
    y, x = np.mgrid[:side, :side].astype(np.float32)
    y += rng.normal(0, 0.01) * x - rng.uniform(0.02, 0.7) * side
    base = rng.uniform(0, 0.12) if chance(rng, 0.65) else rng.uniform(0.85, 1)
    picture = picture + (base - picture) * blur((y < 0).astype(np.float32), rng.uniform(0.4, 2))[..., None]
    if chance(rng, 0.6):
        pitch = log_uniform(rng, 20, 200)
        across = np.abs(y / pitch + 0.45) - 0.2
        along = np.abs((x / pitch + rng.random()) % 1 - 0.5) - 0.12
        holes = np.hypot(np.maximum(across, 0), np.maximum(along, 0)) < 0.09
        picture += (float(base < 0.5) - picture) * blur(holes.astype(np.float32), 0.8)[..., None]
    return np.ascontiguousarray(np.rot90(picture, int(rng.integers(4))), np.float32)


def halftoned(rng: Rng, picture: Image) -> Image:
    grid = np.moveaxis(np.mgrid[: len(picture), : len(picture)], 0, 2) * (2 * math.pi / log_uniform(rng, 3, 12))
    angles = rng.uniform(0, 2, 3) if chance(rng, 0.5) else np.full(3, math.pi / 4)
    screen = np.dstack([0.5 + np.cos(grid @ rotation(angle)).sum(axis=2) / 4 for angle in angles])
    return blur(np.clip(0.5 + 4 * (picture - screen), 0.08, 0.93).astype(np.float32), rng.uniform(0.5, 1))
