"""Images with known truth, and masks for them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

KINDS = ("dust", "scratches", "text", "blocks", "holes")


class Case(NamedTuple):
    name: str
    kind: str
    truth: np.ndarray
    mask: np.ndarray

    @property
    def damaged(self):
        image = self.truth.copy()
        image[self.mask] = (255, 0, 255)
        return image


def load(folder=None):
    """Load a case for each masks/IMAGE.KIND.png of a folder, on images/IMAGE.png. With no folder, make our own."""
    if folder is None:
        return own_cases()
    cases = []
    for file in sorted(Path(folder, "masks").glob("*.*.png")):
        image, kind = file.stem.rsplit(".", 1)
        with Image.open(Path(folder, "images", f"{image}.png")) as truth, Image.open(file) as mask:
            cases.append(Case(file.stem, kind, np.array(truth.convert("RGB")), np.array(mask.convert("L")) != 0))
    if not cases:
        raise SystemExit(f"{folder} has no masks/IMAGE.KIND.png")
    return cases


def own_cases():
    """Draw each kind of damage on an undamaged copy of the example print."""
    truth = np.array(Image.open(Path(__file__).with_name("wave.jpg")))
    return [Case(f"wave.{kind}", kind, truth, draw_damage(kind, *truth.shape[:2])) for kind in KINDS]


def draw_damage(kind, height, width, seed=0):
    rng = np.random.default_rng(seed)
    sheet = Image.new("1", (width, height))
    pen = ImageDraw.Draw(sheet)
    per_case = height * width / (384 * 512)

    def places(count):
        return rng.uniform((20, 20), (width - 20, height - 20), (max(1, round(count * per_case)), 2))

    if kind == "text":
        for top in range(4, height, 34):
            pen.text((-top % 50 - 40, top), "Under the wave off Kanagawa " * 9, 1, font_size=22, stroke_width=1)
    elif kind == "blocks":
        for x, y in places(36) // 16 * 16:
            pen.rectangle((x, y, x + 15, y + 15), 1)
    elif kind == "scratches":
        for start in places(7):
            angles = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.08, 60).cumsum()
            path = start + 6 * np.stack([np.cos(angles), np.sin(angles)], axis=1).cumsum(axis=0)
            pen.line(path.ravel().tolist(), 1, int(rng.integers(3, 8)), "curve")
    else:
        for centre in places(60 if kind == "dust" else 4):
            pen.circle(tuple(centre), rng.uniform(2, 7) if kind == "dust" else rng.uniform(25, 40), 1)
    return np.array(sheet.convert("L")) != 0
