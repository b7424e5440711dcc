"""Bringing any scan's samples to the tones that the detectors expect."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanmend.arrays import Flags, Floats, Pixels, usual_white

DARKEST = 0.2  # a scan whose median is below this is taken to be linear, or too dark, and is brightened


@dataclass(frozen=True)
class ToneCurve:
    """From a scan's samples to gamma-encoded brightness between 0 and 1."""

    colours: int  # the number of channels, from the first, that hold the picture
    inverted: bool
    alpha: int | None
    black: float = 0
    white: float = 1
    gamma: float = 1

    def fitted(self, samples: Sequence[Pixels], dtype: np.dtype[Any]) -> "ToneCurve":
        values = np.concatenate([sample[self.visible(sample)][::3, : self.colours] for sample in samples]).astype(float)
        if not values.size:
            return self
        if dtype.kind == "f":  # a lamp or the sun must not set the scale
            bright = float(np.quantile(values, 0.98))
            white = 2 * bright if 0 < bright < 0.02 else usual_white(bright, dtype)
        else:
            white = usual_white(max(float(sample[..., : self.colours].max()) for sample in samples), dtype)
        signed = dtype.kind == "i" and np.quantile(values, 0.1) < 0
        scaled = dataclasses.replace(self, black=float(values.min()) if signed else 0, white=white)
        median = max(float(np.median(scaled.image(values[None]).mean(axis=2))), 1e-3)
        return dataclasses.replace(scaled, gamma=min(max(math.log(median) / math.log(DARKEST), 1), 2.2))

    def visible(self, pixels: Pixels) -> Flags:
        visible = np.ones(pixels.shape[:2], bool) if self.alpha is None else pixels[..., self.alpha] > 0
        if pixels.dtype.kind == "f" and not (finite := np.isfinite(pixels[..., : self.colours])).all():
            visible &= finite.all(axis=2)
        return visible

    def image(self, pixels: Pixels) -> Floats:
        image = np.multiply(pixels[..., : self.colours], 1 / (self.white - self.black), dtype=np.float32)
        if pixels.dtype.kind == "f":
            np.nan_to_num(image, copy=False, nan=0, posinf=0, neginf=0)
        if self.black:
            image -= self.black / (self.white - self.black)
        if self.inverted:
            image = (1 - image[..., :3]) * (1 - image[..., 3:]) if self.colours == 4 else 1 - image
        return image if self.gamma == 1 else np.maximum(image, 0) ** np.float32(1 / self.gamma)
