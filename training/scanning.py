"""What film, paper, a scanner and its software do to a picture."""

import cv2
import numpy as np

from training.sampling import Image, Rng, blur, chance, grey, log_uniform


def toned(rng: Rng, picture: Image) -> Image:
    """As a colour, grey, sepia or faded positive, or as a negative with its orange mask."""
    picture = np.clip(picture, 1e-4, 1)
    if chance(rng, 0.6):
        picture = picture ** np.float32(log_uniform(rng, 0.6, 1.6))
    look = rng.random()
    if look < 0.38:
        picture = np.repeat(grey(picture)[..., None], 3, axis=2)
        if look < 0.22:
            warmth = rng.uniform(0.03, 0.35) * np.array([-0.4, rng.uniform(0, 0.5), rng.uniform(0.8, 2)], np.float32)
            picture = picture ** (1 + warmth) * (1 - np.maximum(warmth, 0) * np.float32(rng.uniform(0, 0.8)))
    elif look < 0.7:
        level = grey(picture)[..., None]
        picture = (level + (picture - level) * rng.uniform(0.4, 1.3)) * rng.normal(1, 0.06, 3).astype(np.float32)
    if chance(rng, 0.08):
        base = np.array([0.92, 0.62, 0.47], np.float32) ** (rng.uniform(0.5, 1.5) * (look > 0.38))
        return np.asarray(base * (1 - rng.uniform(0.5, 0.9) * np.clip(picture, 0, 1)), np.float32)
    if chance(rng, 0.5):
        black = rng.uniform(0, 0.25)
        white = rng.uniform(0.7, 1.05)
        picture = black + (white - black) * picture
    return np.clip(picture, 0, 1).astype(np.float32, copy=False)


def grain(rng: Rng, picture: Image, strength: float) -> Image:
    """Noise to add, with a standard deviation of about `strength` in the middle tones."""
    side = len(picture)
    size = rng.uniform(0.2, 0.8) if chance(rng, 0.7) else rng.uniform(0.8, 1.6)
    noise = rng.standard_normal((side, side, 1), np.float32)
    if picture[::8, ::8].std(axis=2).max() > 0.02 and chance(rng, 0.6):
        noise = noise + rng.uniform(0.2, 1.5) * rng.standard_normal((side, side, 3), np.float32)
    noise = blur(noise, size).reshape(side, side, -1)
    if chance(rng, 0.3):  # clumps, which are more often of one sign
        noise = noise / noise.std()
        noise = noise + rng.uniform(-0.15, 0.15) * (noise * noise - 1)
    level = grey(picture)[..., None]
    by_tone = (0.35 + 2.6 * level * (1 - level), 1.3 - level, np.float32(1))[rng.integers(3)]
    return np.asarray(noise * by_tone * (strength / noise.std()), np.float32)


def processed(rng: Rng, scan: Image) -> Image:
    """Perhaps sharpened, rounded to 8 bits, and perhaps compressed."""
    if chance(rng, 0.35):
        scan = scan + rng.uniform(0.2, 1.3) * (scan - blur(scan, rng.uniform(0.6, 1.8)))
    pixels = np.asarray(cv2.convertScaleAbs(np.maximum(scan, 0), alpha=255))
    if chance(rng, 0.5):
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(55, 98))]
        encoded = cv2.imencode(".jpg", pixels[..., ::-1], quality)[1]
        pixels = np.asarray(cv2.imdecode(encoded, cv2.IMREAD_COLOR))[..., ::-1]
    return np.asarray(pixels / np.float32(255))


def bitonal(rng: Rng, page: Image, *, specks: bool) -> Image:
    """Scan a page in one bit, perhaps with specks of one to four pixels."""
    level = grey(page)
    white = level > (level.min() + level.max()) / 2
    for y, x, high, wide in rng.integers(
        (0, 0, 1, 1), (*white.shape, 3, 3), (specks * int(log_uniform(rng, 5, 200)), 4)
    ):
        white[y : y + high, x : x + wide] = False
    return np.repeat(white[..., None], 3, axis=2).astype(np.float32)
