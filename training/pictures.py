"""A folder of clean pictures, and crops of them."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow

from training.sampling import Image, Rng, chance, log_uniform

LONGEST = 1600  # pixels; larger pictures are reduced, since all are held in memory
FAVOUR = 2.5
HELD_OUT = 12  # one picture in so many is kept for validation


class Crop(NamedTuple):
    picture: int
    y: float  # of its centre, in the picture's pixels
    x: float
    zoom: float


def picture_paths(folder: Path, *, validation: bool) -> list[Path]:
    """The training or the validation pictures. A file's name decides, so adding pictures moves none."""
    known = Pillow.registered_extensions()
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in known)
    return [path for path in paths if (zlib.crc32(path.name.encode()) % HELD_OUT == 0) == validation]


def read_picture(path: Path) -> NDArray[np.uint8]:
    with Pillow.open(path) as file:
        picture = Pillow.fromarray((np.asarray(file) >> 8).astype(np.uint8)) if file.mode.startswith("I;16") else file
        picture = picture.convert("RGB")
    picture.thumbnail((LONGEST, LONGEST))
    return np.asarray(picture)


class Pictures:
    """It holds the pictures in memory. Those whose names match a `favoured` pattern are chosen more often."""

    def __init__(self, paths: Sequence[Path], favoured: Sequence[str] = ()) -> None:
        self.paths = paths
        self.pixels = [read_picture(path) for path in paths]
        odds = np.sqrt([pixels.size for pixels in self.pixels])
        odds *= [FAVOUR if any(map(path.match, favoured)) else 1 for path in paths]
        self.cumulative = np.cumsum(odds / odds.sum())

    def choose(self, rng: Rng) -> Crop:
        index = min(int(np.searchsorted(self.cumulative, rng.random())), len(self.pixels) - 1)
        y, x = rng.random(2) * self.pixels[index].shape[:2]
        zoom = 1 if chance(rng, 0.3) else log_uniform(rng, 0.55, 1.6) if chance(rng, 0.75) else rng.uniform(1.5, 3.5)
        return Crop(index, y, x, zoom)

    def cut(self, crop: Crop, side: int) -> tuple[Image, Crop]:
        """The pixels, and the crop as it was moved or enlarged to fit inside its picture."""
        pixels = self.pixels[crop.picture]
        span = min(round(side / crop.zoom), *pixels.shape[:2])
        top, left = (int(np.clip(crop[1 + axis] - span / 2, 0, pixels.shape[axis] - span)) for axis in (0, 1))
        method = cv2.INTER_AREA if span > 1.4 * side else cv2.INTER_CUBIC
        cut = cv2.resize(pixels[top : top + span, left : left + span], (side, side), interpolation=method)
        return np.asarray(cut / np.float32(255)), Crop(crop.picture, top + span / 2, left + span / 2, side / span)
