"""Laying damage on a picture: its colour, opacity, focus and shadow."""

import cv2
import numpy as np

from training import shapes
from training.sampling import Image, Rng, blur, chance, fractal_noise, grey, log_uniform, rotation, smooth_noise

KINDS = {
    "dust": 0.3,
    "fine dust": 0.05,
    "hairs": 0.07,
    "scratches": 0.18,
    "cracks": 0.27,
    "glass": 0.04,
    "flakes": 0.08,
    "foxing": 0.01,
}
BREAKS = ("cracks", "glass", "flakes")
# Emulsion breaks mostly on old prints and plates. A white line in a colourful picture is more often part of it.
BREAKS_IF_MONOCHROME, BREAKS_IF_COLOURFUL = 2, 0.15
COMPANIONS = {  # what else a scan with this damage often has
    "dust": ("hairs", "dust", "fine dust", "scratches", "scratches"),
    "fine dust": ("hairs", "dust", "scratches"),
    "hairs": ("dust", "fine dust"),
    "scratches": ("dust", "fine dust", "hairs"),
    "cracks": ("dust", "flakes", "cracks"),
    "glass": ("dust",),
    "flakes": ("cracks", "dust"),
    "foxing": ("dust",),
}


def damaged(rng: Rng, picture: Image, outlines: shapes.Outlines, kind: str | None = None) -> Image:
    """The picture with one kind of damage, and often with a second. A kind that is named comes alone."""
    level = float(picture[::4, ::4].mean())
    bright = chance(rng, float(np.clip(1.5 - 1.9 * level, 0.1, 0.9)))
    factor = BREAKS_IF_MONOCHROME if _is_grey_or_sepia(picture) else BREAKS_IF_COLOURFUL
    odds = np.array([share * (factor if each in BREAKS else 1) for each, share in KINDS.items()])
    kinds = [kind or str(rng.choice(list(KINDS), p=odds / odds.sum()))]
    if kind is None and chance(rng, 0.7):
        kinds.append(str(rng.choice(COMPANIONS[kinds[0]])))
    for each in kinds:
        if each in ("cracks", "flakes"):
            picture = _broken_emulsion(rng, picture, each)
        elif each == "foxing":
            rust = np.array([0.8, 0.6, 0.38], np.float32) ** rng.uniform(0.7, 2.2)
            picture = _mixed(picture, picture * rust, shapes.foxing(rng, len(picture)))
        else:
            picture = _obstructed(rng, picture, each, outlines, bright ^ chance(rng, 0.15))
    return picture


def with_transport_scratches(rng: Rng, picture: Image) -> Image:
    """Add faint, even lines from edge to edge, as grit in a camera or a scanner leaves them."""
    side = len(picture)
    across, along = np.mgrid[:side, :side].astype(np.float32)[:: rng.choice((-1, 1))]
    across = across + rng.normal(0, 0.007) * along
    sign = 1 if chance(rng, float(np.clip(1.2 - picture.mean(), 0.3, 0.8))) else -1
    for place in rng.uniform(0, side, rng.integers(1, 4)):
        profile = np.exp(-(((across - place) / rng.uniform(0.5, 1.3)) ** 2) / 2)
        picture = picture + (sign * log_uniform(rng, 0.07, 0.25) * profile)[..., None]
    return np.clip(picture, 0, 1).astype(np.float32)


def _obstructed(rng: Rng, picture: Image, kind: str, outlines: shapes.Outlines, bright: bool) -> Image:
    """What stops or scatters the scanner's light: dark on a positive, and bright on an inverted negative."""
    side = len(picture)
    opacity = min(rng.uniform(0.4, 1.2), 1)
    if kind == "dust":
        cover = shapes.dust(rng, side, outlines, sparse=bool(blur(grey(picture), 2).std() < 0.05) and chance(rng, 0.6))
    elif kind == "fine dust":
        cover = shapes.fine_dust(rng, side)
    elif kind == "hairs":
        cover = shapes.hairs(rng, side)
    elif kind == "scratches":
        along_film = chance(rng, 0.65)
        short = chance(rng, 0.35)
        cover = shapes.scratches(rng, side, along_film=along_film, short=short)
        opacity = rng.uniform(0.2, 1)
        bright = bright or not (along_film or short)  # a long, dark line in another direction is most often a wire
    else:
        cover = shapes.cracks(rng, side, glass=True)
        opacity = rng.uniform(0.5, 1)
        bright = bright and chance(rng, 0.3)
    out_of_focus = kind in ("dust", "hairs") and chance(rng, 0.07)
    softest = 0.6 if kind == "fine dust" else 1.2 if kind == "dust" else 1
    cover = blur(cover, rng.uniform(1, 2.4) if out_of_focus else rng.uniform(0, softest) * chance(rng, 0.75))
    tint = np.abs(rng.normal(0, 0.02 if chance(rng, 0.75) else 0.07, 3)) + max(rng.uniform(-0.15, 0.15), 0)
    colour = (1 - tint if bright else tint).astype(np.float32)
    layers = np.ones(3, np.float32)
    if _is_grey(picture):
        colour[:] = colour.mean()
    elif chance(rng, 0.25 if kind == "scratches" else 0.01):  # only some of the film's dye layers are hurt
        layers[rng.integers(3, size=2)] = rng.uniform(0, 0.5)
    target = np.maximum(picture, colour) if bright else picture * colour
    return picture + (target - picture) * (opacity * cover[..., None] * layers)


def _broken_emulsion(rng: Rng, picture: Image, kind: str) -> Image:
    """The paper shows, and the raised edge casts a shadow."""
    side = len(picture)
    cover = shapes.cracks(rng, side, glass=False) if kind == "cracks" else shapes.flakes(rng, side)
    yellowing = np.array([0, 0.35, 1]) * (log_uniform(rng, 0.015, 0.45) * (not _is_grey(picture)))
    highlights = float(np.quantile(grey(picture[::4, ::4].copy()), 0.9))
    paper = (1 - yellowing) * min(rng.uniform(max(0.72, highlights), 1.15), 1.02)
    if kind == "flakes" and highlights > 0.5 and chance(rng, 0.1):  # on a glass negative, lost emulsion prints black
        paper = np.full(3, rng.uniform(0, 0.15))
    fibres = 1 + log_uniform(rng, 0.003, 0.05) * fractal_noise(rng, side, 1.5, 12, 0.9)
    if chance(rng, 0.55):
        shift = np.column_stack([np.eye(2), rotation(rng.uniform(0, 7))[0] * rng.uniform(0.7, 2.2)])
        shadow = blur(np.asarray(cv2.warpAffine(cover, shift, (side, side))), rng.uniform(0.4, 1.1))
        depth = np.clip(rng.uniform(0.1, 0.5) * (1 + 0.5 * smooth_noise(rng, side, 14)), 0, 0.9)
        picture = picture * (1 - depth * shadow)[..., None]
    if kind == "cracks" and chance(rng, 0.4):  # the emulsion beside a crease is bent, and catches the light
        bend = blur(cover, rng.uniform(1.5, 4))
        slope = np.gradient(bend, axis=int(rng.integers(2)))
        picture = picture + (rng.uniform(0, 0.3) * bend + rng.normal(0, 0.7) * slope)[..., None] * (1 - picture) / 2
    opacity = min(log_uniform(rng, 0.25, 1.25), 1) if kind == "cracks" else min(rng.uniform(0.8, 1.6), 1)
    return _mixed(picture, fibres[..., None] * paper.astype(np.float32), opacity * blur(cover, rng.uniform(0, 1.1)))


def _mixed(under: Image, over: Image, cover: Image) -> Image:
    return np.asarray(under + (over - under) * cover[..., None], np.float32)


def _is_grey_or_sepia(picture: Image) -> bool:
    red, green, blue = np.moveaxis(picture[::8, ::8], 2, 0)
    warmth = red - blue
    greenness = green - (red + blue) / 2
    return bool(
        -0.03 < warmth.mean() < 0.6 and -0.03 < greenness.mean() < 0.02 + warmth.mean() / 4 and greenness.std() < 0.02
    )


def _is_grey(picture: Image) -> bool:
    return bool(np.abs(picture[::8, ::8, 0] - picture[::8, ::8, 2]).max() < 1e-3)
