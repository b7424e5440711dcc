"""Measure detection on real damage and on clean pictures, and print a Markdown table. Each part runs if it has files.

The folder of cases holds film/NAME/scan.jpg beside expert.jpg, which is its retouching; prints/NAME.png beside
NAME.labels.png, in which red is damage and green must stay; grain/NAME.png, which are clean film scans; and clean/,
which holds other pictures without damage.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import scanmend

RETOUCH = 16  # grey levels by which a retouched pixel differs
SPOILT = 0.0005  # the marked share of a clean picture that a viewer would notice
SLACK = 4  # pixels by which a mark may lie off the damage, since masks take in a halo


def load(path):
    with Image.open(path) as picture:
        return np.array(picture.convert("RGB"))


def changed(first, second):
    return abs(first.astype(int) - second).mean(axis=2) > RETOUCH


def recall_and_precision(name, mask, damage):
    yield f"{name}: recall", mask[damage].mean()
    yield f"{name}: precision", (ndimage.distance_transform_edt(~damage) <= SLACK)[mask].sum() / max(mask.sum(), 1)


def with_dust(picture, outlines, number):
    """Soft and 60% opaque, white on dark parts and black on pale ones, from another part of the outlines each time."""
    height, width, _ = picture.shape
    cover = np.roll(outlines, np.multiply(number, (431, 719)), (0, 1))[:height, :width]
    colour = 255 * (ndimage.gaussian_filter(picture.mean(axis=2), 60) < 128)
    opacity = 0.6 * ndimage.gaussian_filter(cover, 0.8)
    return np.rint(picture + opacity[..., None] * (colour[..., None] - picture)).astype(np.uint8), cover > 0.5


def enlarged(picture, labels):
    """Bring a print to 3,000 pixels and give it new grain, as a scan at 600 dpi would show it."""
    zoom = 3000 / max(picture.shape)
    size = round(picture.shape[1] * zoom), round(picture.shape[0] * zoom)
    large = np.array(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC), float)
    large += ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 7, size[::-1]), 0.8)[..., None]
    large_labels = Image.fromarray(labels).resize(size, Image.Resampling.NEAREST)
    return large.round().clip(0, 255).astype(np.uint8), np.array(large_labels)


def in_sepia(picture):
    brightness = picture.mean(axis=2)[..., None] / 255
    return (20 + 220 * brightness ** (0.85, 1, 1.25)).round().astype(np.uint8)


def figures(args, sensitivity):
    def find(image):
        return scanmend.detect(image, scanmend.stages.VisibleDust(sensitivity=sensitivity)).values

    for folder in sorted(args.cases.glob("film/*")):
        scan, expert = load(folder / "scan.jpg"), load(folder / "expert.jpg")
        left = changed(scanmend.restore(scan, find(scan)), expert).sum() / changed(scan, expert).sum()
        yield f"Film scan {folder.name}: damage left", left
    for file in sorted(args.cases.glob("prints/*.labels.png")):
        given = load(str(file).replace(".labels", "")), load(file)
        for name, (scan, labels) in (("Prints", given), ("Enlarged prints", enlarged(*given))):
            mask = find(scan)
            yield f"{name}: recall", mask[labels[..., 0] > 0].mean()
            yield f"{name}: eyes, teeth and buttons marked", mask[labels[..., 1] > 0].mean()
    grain = sorted(args.cases.glob("grain/*.png"))
    for number, file in enumerate(grain if args.outlines else ()):
        scan, damage = with_dust(load(file), np.array(Image.open(args.outlines).convert("L").reduce(2)) / 255, number)
        yield from recall_and_precision("Soft, 60% opaque dust", find(scan), damage)
    for file in sorted(args.clean.iterdir() if args.clean else args.cases.glob("clean/*")):
        for picture in (load(file), in_sepia(load(file))):
            share = find(picture).mean()
            yield "Clean pictures: marked", share
            yield f"Clean pictures with over {SPOILT:.2%} marked", share > SPOILT
    if args.infrared:
        scan, infrared, retouched = map(load, args.infrared)
        mask = scanmend.detect(scan, scanmend.stages.InfraredDust(sensitivity=sensitivity), infrared=infrared).values
        yield from recall_and_precision("With infrared", mask, changed(scan, retouched))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--clean", type=Path, help="another folder of pictures without damage")
    parser.add_argument("--outlines", type=Path, help="a mask of real dust, to lay over the clean film scans")
    parser.add_argument("--infrared", type=Path, nargs=3, help="a scan, its infrared, and the scan retouched")
    parser.add_argument("--speed", type=Path, help="a large picture to time")
    parser.add_argument("--sensitivity", type=float, nargs="+", default=[0.5])
    args, table = parser.parse_args(), defaultdict(lambda: defaultdict(list))
    for sensitivity in args.sensitivity:
        for name, value in figures(args, sensitivity):
            table[name][sensitivity].append(value)
    print("| Sensitivity |", " | ".join(f"{each:g}" for each in args.sensitivity), "|")
    print("|---|" + "---:|" * len(args.sensitivity))
    for name, columns in table.items():
        print(f"| {name} |", " | ".join(f"{100 * np.mean(values):.3g}%" for values in columns.values()), "|")
    if args.speed:
        picture, start = load(args.speed), time.perf_counter()
        scanmend.detect(picture).compute()
        print(f"\n{picture[..., 0].size / 1e6 / (time.perf_counter() - start):.1f} megapixels a second")


if __name__ == "__main__":
    main()
