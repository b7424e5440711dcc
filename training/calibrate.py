"""Fitting the logistic regression that judges each proposed mark, and the default threshold, on held-out pictures."""

import json
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import onnx
from numpy.typing import NDArray

from scanmend.stages.detect import network
from scanmend.stages.detect.candidates import FEATURES, PEAK, candidates, prevalence
from scanmend.stages.detect.verdicts import log_odds
from training import lookalikes, scanning
from training.damage import BREAKS, KINDS
from training.sampling import Image, chance, grey, log_uniform
from training.simulator import ON_SKIES, Simulator, sky

SIDE = 320
SLACK = 4  # pixels by which a mark may lie off the damage, since masks take in a halo
HARM = 4  # how much worse a false mark is than a miss
CAUTION = 0.5  # log-odds more that a mark needs for each factor e of its width, since a wide one does more harm
DILUTION = 0.2  # a real scan is seldom damaged all over, so a crop's prevalence is scaled by down to this much
CLEAN_MARKED = 0.0003  # the share of the clean pictures that the default sensitivity may mark
MOST_COUNTED = 0.003  # of one picture, so that a running track, whose lines look like scratches, does not decide alone
Case = tuple[str, Image, Image, Image]  # its kind, the scan, what should be marked, and what should not


def cases(simulator: Simulator, count: int, seed: int) -> Iterator[Case]:
    """Each picture as it is, and `count` drawn pages and crops with each kind of damage."""
    rng, pictures = np.random.default_rng(seed), simulator.pictures
    for pixels in pictures.pixels:
        everywhere = np.ones(pixels.shape[:2], np.float32)
        yield "clean", pixels / np.float32(255), 0 * everywhere, everywhere
    for _ in range(count):
        page = lookalikes.page(rng, SIDE, simulator.fonts)
        ink = (grey(page) < (page.max() + page.min()) / 2).astype(np.float32)
        yield "ink", simulator.scanned(rng, page, False)[0], 0 * ink, ink
        for kind, plain in [*((kind, False) for kind in KINDS), *((kind, True) for kind in ON_SKIES)]:
            picture = pictures.cut(pictures.choose(rng), SIDE)[0]
            picture = scanning.toned(rng, sky(rng, picture) if plain else picture)
            if kind in BREAKS and chance(rng, 0.7):
                picture = np.repeat(grey(picture)[..., None], 3, axis=2)
            scan, damage, weight, _ = simulator.scanned(rng, picture, True, kind)
            near = cv2.dilate(np.maximum(damage, weight == 0), np.ones((2 * SLACK + 1,) * 2, np.uint8))
            yield kind, scan, damage, 1 - np.asarray(near, np.float32)


def calibrate(path: Path, simulator: Simulator, count: int) -> None:
    """Store the coefficients in the model's file."""
    model, rng, clean, rows = path.read_bytes(), np.random.default_rng(0), [], []
    for kind, scan, _, unwanted in cases(simulator, count, seed=0):
        logits = network.logits(scan, model)
        dark, bright = np.array(prevalence([logits])) * (log_uniform(rng, DILUTION, 1) if kind in KINDS else 1)
        marks = candidates(grey(scan), logits, (dark, bright))
        numbers = marks.with_halos(np.arange(1, len(marks.features) + 1, dtype=np.int32)).ravel()
        areas, wrong = (np.bincount(numbers, each, len(marks.features) + 1)[1:] for each in (None, unwanted.ravel()))
        right, proposed = (wrong < areas / 2) & (kind in KINDS), marks.feature("peak logit") > PEAK
        rows.append(np.column_stack([right, areas**0.4 * np.where(right, 1, HARM), marks.features])[proposed])
        if kind == "clean":
            clean.append((marks._replace(labels=marks.labels[:0]), areas / unwanted.size))
    table = np.concatenate(rows)
    if len(np.unique(table[:, 0])) < 2:  # a network that has learned nothing keeps the plain rule
        return
    coefficients = _logistic_regression(table[:, 2:], table[:, 0], table[:, 1] / table[:, 1].mean())
    coefficients[FEATURES.index("width")] -= CAUTION
    coefficients[0] -= _threshold([(log_odds(marks, coefficients), shares) for marks, shares in clean])
    stored = onnx.load(path)
    onnx.helper.set_model_props(stored, {network.COEFFICIENTS: json.dumps(coefficients.round(4).tolist())})
    onnx.save(stored, path)


def _threshold(pictures: list[tuple[Image, Image]]) -> float:
    """The lowest at which the clean pictures are marked no more than is allowed, from their marks' scores and areas."""
    for threshold in np.arange(-4, 8, 0.05):
        if (
            np.mean([min(shares[scores > threshold].sum(), MOST_COUNTED) for scores, shares in pictures])
            <= CLEAN_MARKED
        ):
            break
    return float(threshold)


def _logistic_regression(
    inputs: NDArray[np.float64], right: NDArray[np.float64], weights: NDArray[np.float64]
) -> NDArray[np.float64]:
    """By Newton's method, with a little ridge."""
    coefficients = np.zeros(inputs.shape[1])
    for _ in range(25):
        likely = 0.5 + 0.5 * np.tanh(inputs @ coefficients / 2)
        curvature = (inputs.T * (weights * likely * (1 - likely))) @ inputs + np.eye(len(coefficients))
        coefficients += np.linalg.solve(curvature, inputs.T @ (weights * (right - likely)) - coefficients)
    return coefficients
