"""Examples for the decoder: large parts of pictures, worn like prints or dusty like film, at many resolutions."""

from typing import NamedTuple

import cv2
import numpy as np

from training import drawings, lookalikes, scanning, wear
from training.damage import damaged, with_transport_scratches
from training.pictures import Crop
from training.sampling import Image, Rng, blur, chance, fractal_noise, grey, log_uniform
from training.simulator import Simulator, labels, sky

ON_FILM = ("dust", "dust", "dust", "fine dust", "hairs", "scratches", "scratches", "glass")
SPECKS = ("dust", "dust", "fine dust", "hairs")
CONTENTS = {"picture": 0.83, "page": 0.05, "stars": 0.025, "music": 0.02, "chart": 0.03, "art": 0.015, "sky": 0.03}
FATES = {"clean": 0.27, "print": 0.49, "film": 0.24}


class Scene(NamedTuple):
    """A scan with what the decoder should say of each pixel."""

    scan: Image  # (y, x, 3)
    damage: Image  # (y, x): 1 or 0
    weight: Image  # of each pixel in the loss; 0 where either answer is right
    brighter: Image  # 1 where the damage made the picture brighter
    picture: int | None  # which of the pictures it shows, if any
    content: str


def scene(rng: Rng, simulator: Simulator, side: int, kind: str | None = None) -> Scene:
    """Make a random scene, or one with the named kind of damage alone."""
    fate = _drawn(rng, FATES) if kind is None else "print" if kind in wear.KINDS else "film"
    content = _drawn(rng, CONTENTS) if kind is None else "picture"
    # A scan is enlarged or reduced for the encoder, so the scene is drawn at another size and then resampled.
    zoom = rng.choice([1, log_uniform(rng, 1.1, 2.2), log_uniform(rng, 2.2, 4), 0.65], p=[0.53, 0.29, 0.08, 0.1])
    size = round(side / (min(zoom, 1.6) if content != "picture" or fate == "film" else zoom))
    picture, number = _content(rng, simulator, content, size, side)
    if chance(rng, 0.65 if fate == "print" else 0.3):
        picture = _aged(rng, picture)
    elif content in ("picture", "sky") and chance(rng, 0.6):
        picture = scanning.toned(rng, picture)
    if content == "picture" and chance(rng, 0.1):
        picture = drawings.with_mount(rng, picture) if chance(rng, 0.8) else lookalikes.with_film_edge(rng, picture)
    if chance(rng, 0.35):  # the camera's lens softened the picture, but not the damage
        picture = blur(picture, rng.uniform(0.4, 1.2))
    noise = log_uniform(rng, 0.003, 0.035) * chance(rng, 0.6)
    clean = np.clip(picture + scanning.grain(rng, picture, noise) if noise else picture, 0, 1)
    scan = _harmed(rng, clean, simulator, fate, content, kind)
    if content in ("page", "music") and chance(rng, 0.2):
        scan = scanning.bitonal(rng, clean, specks=fate != "clean")
        clean = scanning.bitonal(rng, clean, specks=False)
        noise = 0
    softness = rng.uniform(0.3, 0.9) * chance(rng, 0.35)
    scan = blur(scan, softness)
    clean = blur(clean, softness)
    marks = labels(_resized(scan, side), _resized(clean, side), noise, most=0.12)
    scan = _resized(scanning.processed(rng, scan), side)
    if size < side and chance(rng, 0.4):
        scan = scan + scanning.grain(rng, scan, log_uniform(rng, 0.003, 0.015))
    return Scene(np.clip(scan, 0, 1), *marks, number, content)


def dusted(rng: Rng, simulator: Simulator, scan: Image) -> tuple[Image, Image, Image]:
    """Add specks that the encoder will not see, as on a scan that is much reduced for it. Give their labels too."""
    dusty = damaged(rng, scan, simulator.outlines, str(rng.choice(SPECKS)))
    return dusty, *labels(dusty, scan, 0)[:2]


def _drawn(rng: Rng, shares: dict[str, float]) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))


def _content(rng: Rng, simulator: Simulator, content: str, size: int, side: int) -> tuple[Image, int | None]:
    pictures = simulator.pictures
    fonts = simulator.fonts
    number, y, x, _ = pictures.choose(rng)
    picture = pictures.cut(Crop(number, y, x, size / side * log_uniform(rng, 0.55, 1.5)), size)[0]
    picture = np.rot90(picture, int(rng.integers(4)) * chance(rng, 0.12))[:, :: rng.choice((-1, 1))].copy()
    if content == "page":
        return lookalikes.page(rng, size, fonts), None
    if content == "music":
        return drawings.music(rng, size), None
    if content == "stars":
        return drawings.stars(rng, picture), None
    if content == "chart":
        return drawings.chart(rng, size, fonts), None
    if content == "art":
        return lookalikes.line_art(rng, picture), None
    if content == "sky":
        return sky(rng, picture), None
    addition = rng.random()
    if addition < 0.04:
        picture = lookalikes.with_caption(rng, picture, fonts)
    elif addition < 0.07:
        picture = drawings.with_pattern(rng, picture)
    elif addition < 0.085:
        picture = lookalikes.with_wires(rng, picture)
    elif addition < 0.09:
        picture = lookalikes.halftoned(rng, picture)
    elif addition < 0.1:
        picture = lookalikes.with_eyes(rng, picture)
    return np.asarray(picture, np.float32), number


def _aged(rng: Rng, picture: Image) -> Image:
    """Make the picture an old print: mostly grey or toned, faded or harsh, and a little mottled."""
    side = len(picture)
    level = grey(picture)[..., None]
    picture = level + (picture - level) * np.float32(rng.uniform(0.2, 0.8) * chance(rng, 0.15))
    if chance(rng, 0.25):
        picture = 0.5 + (picture - 0.45) * np.float32(rng.uniform(1, 1.7))
    picture = np.clip(picture, 1e-4, 1) ** np.float32(log_uniform(rng, 0.6, 1.4))
    if chance(rng, 0.75):
        hue = np.array([-0.5, rng.uniform(-0.45, 0.35), rng.uniform(0.5, 1.6)]) * log_uniform(rng, 0.04, 0.5)
        picture = picture ** (1 + hue) * (1 - np.maximum(hue, 0) * rng.uniform(0, 0.7))
    black = rng.uniform(0, 0.22)
    white = min(rng.uniform(0.65, 1.1), 1)
    mottle = 1 + log_uniform(rng, 0.003, 0.05) * fractal_noise(rng, side, 3, side / 2, rng.uniform(0.5, 0.9))
    return np.asarray((black + (white - black) * picture) * mottle[..., None], np.float32)


def _harmed(rng: Rng, clean: Image, simulator: Simulator, fate: str, content: str, kind: str | None) -> Image:
    outlines = simulator.outlines
    if fate == "clean":
        return clean
    if content == "stars":  # nobody could tell bright dust from them
        return wear.worn(rng, clean, "cracks") if fate == "print" else damaged(rng, clean, outlines, "hairs")
    if fate == "print" and content in ("picture", "sky"):
        scan = wear.worn(rng, clean, kind)
    elif kind is None and content in ("picture", "sky") and chance(rng, 0.15):
        scan = with_transport_scratches(rng, clean)
    else:
        scan = damaged(rng, clean, outlines, kind or str(rng.choice(ON_FILM)))
    return damaged(rng, scan, outlines, str(rng.choice(SPECKS))) if kind is None and chance(rng, 0.45) else scan


def _resized(image: Image, side: int) -> Image:
    method = cv2.INTER_AREA if len(image) > side else cv2.INTER_CUBIC
    return np.asarray(cv2.resize(image, (side, side), interpolation=method))
