"""Fitting the logistic regression that judges each proposed mark, and the default threshold, on held-out pictures."""

import json
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import onnx
from numpy.typing import NDArray

from scanmend.stages.detect import network
from scanmend.stages.detect.candidates import FEATURES, candidates
from training import lookalikes, scanning
from training.damage import KINDS
from training.sampling import Image, grey
from training.simulator import Simulator

SIDE = 320
SLACK = 4  # pixels by which a mark may lie off the damage, since masks take in a halo
HARM = 4  # how much worse a false mark is than a miss
CAUTION = 1  # log-odds more that a mark needs for each factor e of its width, since a wide false mark does more harm
CLEAN_MARKED = 0.0003  # the share of the clean pictures that the default sensitivity may mark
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
        for kind in KINDS:
            picture = scanning.toned(rng, pictures.cut(pictures.choose(rng), SIDE)[0])
            scan, damage, weight, _ = simulator.scanned(rng, picture, True, kind)
            near = cv2.dilate(np.maximum(damage, weight == 0), np.ones((2 * SLACK + 1,) * 2, np.uint8))
            yield kind, scan, damage, 1 - np.asarray(near, np.float32)


def calibrate(path: Path, simulator: Simulator, count: int) -> None:
    """Store the coefficients in the model's file."""
    model, rows, features = path.read_bytes(), [], []
    for kind, scan, _, unwanted in cases(simulator, count, seed=0):
        for mark in candidates(scan, network.logits(scan, model)[0]):
            area = (mask := mark.with_halo()).sum()
            right = kind in KINDS and unwanted[mark.box][mask].mean() < 0.5
            rows.append((right, area**0.7 * (1 if right else HARM), area / unwanted.size * (kind == "clean")))
            features.append(mark.features)
    if len({row[0] for row in rows}) < 2:  # a network that has learned nothing keeps the plain rule
        return
    (right, weights, shares), inputs = np.array(rows, float).T, np.array(features)
    coefficients = _logistic_regression(inputs, right, weights / weights.mean())
    coefficients[FEATURES.index("width")] -= CAUTION
    order = np.argsort(-(scores := inputs @ coefficients))
    marked = np.cumsum(shares[order]) / len(simulator.pictures.pixels)
    coefficients[0] -= scores[order][min(np.searchsorted(marked, CLEAN_MARKED), len(order) - 1)]
    stored = onnx.load(path)
    onnx.helper.set_model_props(stored, {network.COEFFICIENTS: json.dumps(coefficients.round(4).tolist())})
    onnx.save(stored, path)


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
