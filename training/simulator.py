"""Training examples: a clean picture, damaged and scanned, with what the network should say of each pixel."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from training import drawings, lookalikes, scanning
from training.damage import damaged, with_transport_scratches
from training.pictures import Crop, Pictures
from training.sampling import Image, Rng, blur, chance, grey, log_uniform
from training.shapes import Outlines

DAMAGED = 0.8  # the share of examples that have any damage
PAGES = 0.09  # the share that are drawn pages of type
BITONAL, STARS, DIAGRAMS = 0.025, 0.015, 0.05  # the shares that are pages in one bit, night skies, and music or charts
TRANSPORT = 0.08  # the share of the damaged examples that also have faint scratches from edge to edge
SKIES = 0.11  # the share of the crops that are smoothed to a plain ground, where a lone speck is plainly damage
ON_SKIES = ("dust", "fine dust", "hairs")
FAINTEST = 0.035  # contrast below which damage is not worth a retouch


class Example(NamedTuple):
    scan: Image  # (y, x, 3)
    damage: Image  # (y, x): 1 or 0
    weight: Image  # of each pixel in the loss; 0 where either answer is right
    brighter: Image  # 1 where the damage made the picture brighter
    crop: Crop | None  # where it was cut, unless something was drawn on it
    turns: int  # quarter turns since


@dataclass(frozen=True)
class Simulator:
    pictures: Pictures
    outlines: Outlines
    fonts: list[Path]

    def example(self, rng: Rng, side: int, mined: Crop | None = None) -> Example:
        """Of the given crop, or of a random one."""
        if mined is None and chance(rng, BITONAL):
            return self._bitonal(rng, side)
        if mined is None and chance(rng, STARS):
            night = drawings.stars(rng, self.pictures.cut(self.pictures.choose(rng), side)[0])
            return Example(*self.scanned(rng, night, chance(rng, 0.4), "hairs"), None, 0)
        picture, crop = self._background(rng, side, mined)
        kind = None
        if crop is not None and mined is None and chance(rng, SKIES):
            picture = sky(rng, picture)
            crop = None
            kind = str(rng.choice(ON_SKIES))
            picture = lookalikes.with_film_edge(rng, picture) if chance(rng, 0.15) else picture
        turns = int(rng.integers(4)) if chance(rng, 0.4) else 0
        picture = scanning.toned(rng, np.ascontiguousarray(np.rot90(picture, turns)))
        return Example(*self.scanned(rng, picture, chance(rng, DAMAGED), kind), crop, turns)

    def scanned(
        self, rng: Rng, picture: Image, damage: bool, kind: str | None = None
    ) -> tuple[Image, Image, Image, Image]:
        """The scan of a square picture, and its labels as in `Example`."""
        if chance(rng, 0.25):  # the camera's lens softened the picture, but not what lies on the film
            picture = blur(picture, rng.uniform(0.5, 1.4))
        noise = log_uniform(rng, 0.004, 0.045) * chance(rng, 0.7)
        grain = scanning.grain(rng, picture, noise) if noise else np.float32(0)
        grain_below = chance(rng, 0.5)
        clean = picture + grain if grain_below else picture
        scan = damaged(rng, clean, self.outlines, kind) if damage else clean
        if damage and kind is None and chance(rng, TRANSPORT):
            scan = with_transport_scratches(rng, scan)
        softness = rng.uniform(0.3, 1) * chance(rng, 0.35)
        scan = blur(scan, softness)
        clean = blur(clean, softness)
        marks = labels(scan, clean, noise) if damage else _no_damage(len(picture))
        return (scanning.processed(rng, scan if grain_below else scan + grain), *marks)

    def _bitonal(self, rng: Rng, side: int) -> Example:
        page = lookalikes.page(rng, side, self.fonts) if chance(rng, 0.85) else drawings.music(rng, side)
        scan, clean = (scanning.bitonal(rng, page, specks=specks) for specks in (True, False))
        return Example(scan, *labels(scan, clean, 0), None, 0)

    def _background(self, rng: Rng, side: int, crop: Crop | None) -> tuple[Image, Crop | None]:
        if crop is not None:
            return self.pictures.cut(crop, side)
        if chance(rng, PAGES):
            page = lookalikes.page(rng, side, self.fonts)
            return 1 - page if chance(rng, 0.12) else page, None
        if chance(rng, DIAGRAMS):
            return drawings.music(rng, side) if chance(rng, 0.6) else drawings.chart(rng, side, self.fonts), None
        picture, crop = self.pictures.cut(self.pictures.choose(rng), side)
        draw = rng.random()
        if draw < 0.06:
            return lookalikes.with_caption(rng, picture, self.fonts), None
        if draw < 0.09:
            return lookalikes.with_eyes(rng, picture), None
        if draw < 0.115:
            return lookalikes.with_film_edge(rng, picture), None
        if draw < 0.125:
            return lookalikes.halftoned(rng, picture), None
        if draw < 0.14:
            return lookalikes.with_wires(rng, picture), None
        if draw < 0.21:
            return lookalikes.line_art(rng, picture), None
        if draw < 0.225:
            return drawings.with_pattern(rng, picture), None
        return picture, crop


def sky(rng: Rng, picture: Image) -> Image:
    """A smooth ground of any brightness, up to nearly white."""
    shading = blur(picture, 12) * rng.uniform(0.1, 0.4)
    level = rng.uniform(0.75, 0.97) if chance(rng, 0.4) else rng.uniform(0.08, 0.75)
    glow = np.linspace(-1, 1, len(picture))[:, None, None] * rng.normal(0, 0.02, 3) + rng.normal(0, 0.03, 3)
    return np.asarray(shading - shading.mean() + level + glow, np.float32)


def _no_damage(side: int) -> tuple[Image, Image, Image]:
    zeros = np.zeros((side, side), np.float32)
    return zeros, zeros + 1, zeros


def labels(scan: Image, clean: Image, noise: float, most: float = 0.05) -> tuple[Image, Image, Image]:
    """Damage is what visibly changed. Its faint fringe counts neither way, and what texture hides counts less."""
    change = grey(np.abs(scan - clean))
    peak = np.asarray(cv2.dilate(change, np.ones((5, 5), np.uint8)))
    damage = (change > np.clip(0.3 * peak, FAINTEST, 0.08)) & (peak > 1.5 * noise)
    level = grey(clean)
    texture = np.asarray(cv2.blur(np.abs(level - cv2.blur(level, (7, 7))), (17, 17)))
    visibility = np.clip(peak / (2 * texture + 0.08), 0.1, 1)
    # A speck matters as much as a patch of many times its area, and a ruined crop must not outweigh its whole batch.
    crowding = np.asarray(cv2.blur(damage.astype(np.float32), (13, 13)))
    worth = damage * visibility * np.clip(0.6 / np.sqrt(crowding + 1e-3), 0.6, 3)
    weight = np.where(damage, worth * min(1, (most / (worth.mean() + 1e-9)) ** 0.7), change < 0.015)
    return damage.astype(np.float32), weight.astype(np.float32), (grey(scan) > level).astype(np.float32)
