"""Random numbers, noise fields and curves that the simulator's parts share."""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Image = NDArray[Any]  # (y, x) or (y, x, 3), float32 from 0 to 1
Points = NDArray[np.float64]  # (n, 2), as x and y
Rng = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def chance(rng: Rng, probability: float) -> bool:
    return bool(rng.random() < probability)


def blur(image: Image, sigma: float) -> Image:
    return np.asarray(cv2.GaussianBlur(image, (0, 0), sigma)) if sigma > 0.25 else image


def grey(image: Image) -> Image:
    return np.asarray(cv2.transform(image, np.full((1, 3), 1 / 3, np.float32)))


def smooth_noise(rng: Rng, side: int, cell: float) -> Image:
    """A square of noise with unit variance, whose features are about `cell` pixels wide."""
    count = int(side / cell) + 3
    noise = rng.standard_normal((count, count), np.float32)
    return np.asarray(cv2.resize(noise, None, fx=cell, fy=cell, interpolation=cv2.INTER_CUBIC)[:side, :side] * 1.15)


def fractal_noise(rng: Rng, side: int, finest: float, coarsest: float, roughness: float) -> Image:
    """Octaves of smooth noise, each `roughness` times as strong as the next coarser one."""
    total = np.zeros((side, side), np.float32)
    weight = 1.0
    variance = 0.0
    while coarsest >= finest:
        total += weight * smooth_noise(rng, side, coarsest)
        variance = variance + weight**2
        weight = weight * roughness
        coarsest = coarsest / 2
    return total / np.float32(math.sqrt(variance or 1))


def wave(rng: Rng, count: int, period: float) -> NDArray[np.float64]:
    """`count` values of about unit variance that change over `period` steps."""
    knots = rng.standard_normal(int(count / period) + 2)
    return np.interp(np.arange(count) / period, np.arange(len(knots)), knots)


def walk(start: Points, headings: NDArray[np.float64], step: float) -> Points:
    return np.asarray(start + step * np.cumsum(np.column_stack([np.cos(headings), np.sin(headings)]), axis=0))


def rotation(angle: float) -> NDArray[np.float64]:
    return np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
