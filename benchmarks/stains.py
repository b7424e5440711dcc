"""Measure the lifting of synthetic stains from photographs and pages, and print a Markdown table.

python benchmarks/stains.py --pictures FOLDER
python benchmarks/stains.py --sheet stains.jpg
"""

import argparse
import time
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import scanmend

EXAMPLE = Path(__file__).with_name("wave.jpg")
WORDS = "the of and ship harbour received your letter winter coast timber paid account morning remain"


def wobble(rng, shape, size):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), size)
    return field / field.std()


def water(rng, ys, xs):
    inward = 0.22 * min(ys.shape) - np.hypot(ys, xs) + 12 * wobble(rng, ys.shape, 25)
    return np.where(inward > 0, 0.6 + 0.6 / (1 + (inward / 3) ** 2), 0)


def tape(rng, ys, xs):
    angle = rng.uniform(0, np.pi)
    along = xs * np.cos(angle) + ys * np.sin(angle)
    across = ys * np.cos(angle) - xs * np.sin(angle)
    return 1.0 * ((abs(along) < 140) & (abs(across) < 30))


def foxing(rng, ys, xs):
    spots = rng.uniform([-150, -150, 3], [150, 150, 8], (20, 3))
    return sum(0.9 * np.exp(-((ys - y) ** 2 + (xs - x) ** 2) / (2 * radius**2)) for y, x, radius in spots)


def stained(truth, kind, rng):
    """Return the picture under a yellow or brown stain, and a mask that is 3 to 15 pixels wider than that."""
    shape = truth.shape[:2]
    ys, xs = np.indices(shape) - (rng.uniform(0.4, 0.6, 2) * shape)[:, None, None]
    density = ndimage.gaussian_filter(kind(rng, ys, xs) * (1 + 0.12 * wobble(rng, shape, 12)), 1)
    colour = np.cumsum(rng.uniform([0.05, 0.08, 0.15], [0.25, 0.22, 0.4]))
    colour = colour if truth.shape[2] == 3 else colour.mean()
    slack = 9 + 3 * wobble(rng, shape, 30).clip(-2, 2)
    mask = ndimage.distance_transform_edt(density < 0.02) < slack
    light = truth * np.exp(-density[..., None] * colour)
    return np.where(mask[..., None], np.rint(light), truth).astype(np.uint8), mask


def page(rng):
    sheet = Image.new("L", (480, 360), 232)
    size = int(rng.integers(14, 26))
    for top in range(8, 350, round(1.6 * size)):
        ImageDraw.Draw(sheet).text((10, top), " ".join(rng.choice(WORDS.split(), 16)), 40, ImageFont.load_default(size))
    light = ndimage.gaussian_filter(np.array(sheet, float), 0.5) + rng.normal(0, 2.5, (360, 480))
    return np.uint8(light[..., None] * [1, 0.97, 0.9])


def grey(picture):
    return picture.mean(axis=2, keepdims=True).astype(np.uint8)


def sepia(picture):
    return np.uint8(15 + 230 * (grey(picture) / 255) ** np.array([0.8, 1, 1.3]))


def psnr(result, truth, mask):
    return 10 * np.log10(255**2 / np.mean((result[mask] - truth[mask].astype(float)) ** 2))


def measure(truths):
    """Return each case's PSNR before and after, and the seconds of `stain` and `default`."""
    rows = []
    for number, truth in enumerate(truths):
        scan, mask = stained(truth, (water, tape, foxing)[number % 3], np.random.default_rng(number))
        seconds = []
        for name in ("default", "stain"):
            start = time.perf_counter()
            result = scanmend.restore(scan, mask, name)
            seconds.append(time.perf_counter() - start)
        rows.append((psnr(scan, truth, mask), psnr(result, truth, mask), *seconds))
    return np.array(rows)


def draw_sheet(picture, path):
    rows = []
    for seed, truth in enumerate(
        (page(np.random.default_rng(3)), sepia(np.array(Image.fromarray(picture).resize((480, 360)))))
    ):
        scan, mask = stained(truth, (water, tape)[seed], np.random.default_rng(seed))
        layers = scanmend.get_pipeline("stain").apply(scan, mask).compute()
        rows.append(np.hstack([scan, np.uint8(255 * layers.stain.values.clip(0, 1)), layers.restored.values]))
    Image.fromarray(np.vstack(rows)).save(path, quality=85)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pictures", type=Path, help="a folder of clean PNG pictures (default: the example)")
    parser.add_argument("--sheet", type=Path, help="save two scans, their stains and the results, and measure nothing")
    args = parser.parse_args()
    paths = sorted(args.pictures.glob("*.png")) if args.pictures else [EXAMPLE]
    pictures = [np.array(Image.open(path).convert("RGB")) for path in paths]
    if args.sheet:
        return draw_sheet(pictures[0], args.sheet)
    pages = [page(np.random.default_rng(number)) for number in range(len(pictures))]
    measure([pictures[0], pages[0], grey(pages[0])])  # this compiles the kernels
    print("| Picture | Stained | Lifted | Least gain | Time beside `default` |\n|---|---:|---:|---:|---:|")
    for name, truths in (
        ("Colour", pictures),
        ("Sepia", map(sepia, pictures)),
        ("Grey", map(grey, pictures)),
        ("Page", pages),
        ("Page in grey", map(grey, pages)),
    ):
        before, after, filling, lifting = measure(truths).T
        figures = before.mean(), after.mean(), (after - before).min(), lifting.sum() / filling.sum()
        print(f"| {name} | " + " | ".join(f"{figure:.1f}" for figure in figures) + " |")


if __name__ == "__main__":
    main()
