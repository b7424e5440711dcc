"""Hard negative mining: places in the clean pictures that the network marked, to be shown to it again."""

from dataclasses import dataclass, field

import cv2
import numpy as np

from training.pictures import Crop
from training.sampling import Image, Rng, log_uniform
from training.simulator import Example

CAPACITY = 1500
REPEATS = 8  # a place that is still marked after so many showings may be real damage, and is let go


@dataclass
class HardNegatives:
    unmined: set[int]  # pictures that are known to have damage of their own
    places: list[tuple[Crop, int]] = field(default_factory=list)  # each with the number of its showings

    def take(self, rng: Rng, side: int) -> tuple[Crop | None, int]:
        """A crop near a mistake, or None while few are known."""
        if len(self.places) < CAPACITY * rng.uniform(0.3, 1):
            return None, 0
        crop, shown = self.places.pop(rng.integers(len(self.places)))
        y, x = rng.uniform(-0.3, 0.3, 2) * side / crop.zoom
        return Crop(
            crop.picture, crop.y + y, crop.x + x, float(np.clip(crop.zoom * log_uniform(rng, 0.8, 1.25), 0.5, 3.5))
        ), shown + 1

    def note(self, examples: list[Example], showings: list[int], logits: Image) -> None:
        """Keep the worst mistake in each of the worst quarter of a batch."""
        mistakes = []
        for example, shown, plane in zip(examples, showings, logits, strict=True):
            crop = example.crop
            if crop is None or crop.picture in self.unmined or shown >= REPEATS:
                continue
            near_damage = _widened((example.damage > 0) | (example.weight == 0))
            wrong = np.rot90(np.where(near_damage, -np.inf, plane), -example.turns)
            y, x = (np.array(np.unravel_index(wrong.argmax(), wrong.shape)) - len(wrong) / 2) / crop.zoom
            mistakes.append((float(wrong.max()), crop._replace(y=float(crop.y + y), x=float(crop.x + x)), shown))
        mistakes.sort(reverse=True)
        self.places += [(crop, shown) for _, crop, shown in mistakes[: (len(examples) + 3) // 4]]
        del self.places[:-CAPACITY]


def _widened(mask: np.ndarray) -> np.ndarray:
    return np.asarray(cv2.dilate(mask.view(np.uint8), np.ones((9, 9), np.uint8)) > 0)
