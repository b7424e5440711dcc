"""Film, dirt and infrared that the detectors' tests make."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

SHAPE = (300, 400)
WAVE = np.array(Image.open(Path(__file__).parents[1] / "benchmarks" / "wave.jpg"))


def drawn(draw, shape=SHAPE):
    sheet = Image.new("L", shape[::-1])
    draw(ImageDraw.Draw(sheet))
    return np.array(sheet) / 255


def _dirt(pen):
    for x, y, radius in ((50, 40, 2), (200, 60, 3), (70, 250, 3), (110, 120, 2), (350, 130, 2), (220, 270, 1)):
        pen.ellipse((x - radius, y - radius, x + radius + 1, y + radius), 255)
    pen.polygon([(324, 44), (335, 42), (339, 51), (331, 57), (326, 52)], 255)
    pen.line([(240 + 2 * t, 200 + 14 * np.sin(t / 7) + t * t / 90) for t in range(45)], 255, 2)


DIRT = drawn(_dirt) > 0


def specks(count, seed=0):
    rng = np.random.default_rng(seed)
    places = zip(rng.uniform(0, SHAPE[::-1], (count, 2)).tolist(), rng.integers(2, 5, count).tolist(), strict=True)
    return drawn(lambda pen: [pen.circle(centre, radius, 255) for centre, radius in places]) > 0


def smooth(size, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), size)
    return noise / noise.std()


def film(level=0.5, noise=0.015, seed=0):
    shading = level + 0.08 * np.sin(np.arange(SHAPE[1]) / 60)[:, None]
    return shading + np.random.default_rng(seed).normal(0, noise, (*SHAPE, 3))


def colour_film():
    return film(noise=0.01) + 0.1 * np.dstack([smooth(12, seed) for seed in (5, 6, 7)])


def over(picture, opacity, colour, blur=0.6):
    return picture + ndimage.gaussian_filter(1.0 * opacity, blur)[..., None] * (np.asarray(colour) - picture)


def infrared(shadow=0.0, noise=0.005):
    return 0.8 * (1 - ndimage.gaussian_filter(shadow * np.ones(SHAPE), 1)) * (1 + noise * smooth(0, 1))


def assert_finds(mask, truth=DIRT, slack=6, recall=0.93):
    mask = np.asarray(mask)
    assert mask[truth].mean() > recall
    assert not mask[ndimage.distance_transform_edt(~truth) > slack].any()
