"""A folder of scenes with their tokens, which cost far more to make than to learn from.

Each scene has two files. The first holds the scan and its tokens. The second holds the labels and what the small
network says, so that only this is made again for another small network. A file is named by what it was made from.
"""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from scanmend.stages.detect import large_model, small_network
from scanmend.stages.detect.sessions import as_batch
from training.encoder import FEATURES, STRIDE
from training.sampling import Image, Rng, chance
from training.scenes import Scene, dusted, scene
from training.simulator import Simulator

SIDES = (256, 256, 384)  # in turn; the larger scenes show the encoder about as much as a whole scan does
TOKEN_STEP, LOGIT_STEP, WEIGHT_STEP = 1 / 8, 1 / 8, 1 / 16  # all three are stored in 8 bits
SURELY_OWN = 2  # the small network's logit above which a picture with damage of its own is not taken to be clean


class Entry(NamedTuple):
    """A scene as it is stored. A label holds the damage in its lowest bit, then its brightness, and then its weight."""

    tokens: NDArray[np.int8]  # (y / 16, x / 16, FEATURES)
    scan: NDArray[np.uint8]  # (y, x, 3)
    labels: NDArray[np.uint8]  # (y, x, 2): for the scan, and for the scan with dust that the encoder did not see
    logits: NDArray[np.int8]  # (y, x, 2): what the small network says of those two

    def cut(self, row: int, column: int, count: int) -> "Entry":
        """Give a square of `count` tokens a side."""
        pixels = tuple(slice(start * STRIDE, (start + count) * STRIDE) for start in (row, column))
        tokens = self.tokens[row : row + count, column : column + count]
        return Entry(tokens, self.scan[pixels], self.labels[pixels], self.logits[pixels])


class Stored(NamedTuple):
    """The files of one scene."""

    side: int
    pixels: Path
    labels: Path

    def read(self) -> Entry:
        count = self.side // STRIDE
        tokens, scan = np.split(np.memmap(self.pixels, np.uint8, "r"), [count**2 * FEATURES])
        labels, logits = np.memmap(self.labels, np.uint8, "r").reshape(2, self.side, self.side, 2)
        tokens = tokens.view(np.int8).reshape(count, count, FEATURES)
        return Entry(tokens, scan.reshape(self.side, self.side, 3), labels, logits.view(np.int8))


def store(folder: Path, simulator: Simulator, unmined: set[int], small: bytes, seed: int, number: int) -> Stored:
    """Make one scene, and write those of its files that are missing. `small` is the small network's ONNX model."""
    rng = np.random.default_rng([seed, number])
    side = SIDES[number % len(SIDES)]
    made = scene(rng, simulator, side)
    pixels = np.rint(made.scan * 255).astype(np.uint8)
    made = made._replace(scan=pixels / np.float32(255))
    own = made.picture in unmined

    def encoded() -> list[NDArray[Any]]:
        return [_rounded(large_model.tokens(as_batch(made.scan))[0].transpose(1, 2, 0), TOKEN_STEP), pixels]

    origin = [pixels.tobytes(), made.weight.tobytes(), small, bytes([own])]
    return Stored(
        side,
        _written(folder / f"{_digest(origin[:1])}.pixels", encoded),
        _written(folder / f"{_digest(origin)}.labels", lambda: _labels(rng, simulator, made, small, own)),
    )


def _labels(rng: Rng, simulator: Simulator, made: Scene, small: bytes, has_own_damage: bool) -> list[NDArray[Any]]:
    logits = small_network.logits(made.scan, small)[0]
    weight = made.weight
    if has_own_damage:
        own = cv2.dilate((logits > SURELY_OWN).view(np.uint8), np.ones((5, 5), np.uint8)) > 0
        weight = weight * ~(own & (made.damage == 0))
    damage = made.damage
    dusty_weight = weight
    dusty_logits = logits
    if chance(rng, 0.1 if made.content == "stars" else 0.8):
        dusty, specks, speck_weight = dusted(rng, simulator, made.scan)
        damage = np.maximum(damage, specks)
        dusty_weight = np.where(specks > 0, speck_weight, weight * speck_weight)
        dusty_logits = small_network.logits(dusty, small)[0]
    labels = [_packed(made.damage, made.brighter, weight), _packed(damage, made.brighter, dusty_weight)]
    return [np.dstack(labels), _rounded(np.dstack([logits, dusty_logits]), LOGIT_STEP)]


def _digest(parts: Sequence[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:24]


def _written(path: Path, make: Callable[[], list[NDArray[Any]]]) -> Path:
    if not path.exists():
        partial = path.with_name(path.name + ".partial")
        partial.write_bytes(b"".join(each.tobytes() for each in make()))
        partial.replace(path)
    return path


def _packed(damage: Image, brighter: Image, weight: Image) -> NDArray[np.uint8]:
    return np.asarray(damage + 2 * brighter + 4 * np.ceil(weight / WEIGHT_STEP).clip(0, 63), np.uint8)


def _rounded(values: Image, step: float) -> NDArray[np.int8]:
    return np.asarray(np.rint(values / step).clip(-127, 127), np.int8)
