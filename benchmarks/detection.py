"""Measure the detectors, and print Markdown tables. Each part runs if its files are given.

python benchmarks/detection.py --clean FOLDER --picture IMAGE --outlines MASK MASK \\
    --retouched SCAN RETOUCHED --infrared SCAN INFRARED RETOUCHED
"""

import argparse
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import scanmend

RETOUCH = 16  # grey levels by which a retouched pixel differs
SLACK = 4  # pixels by which a mark may lie off a retouched pixel, since masks take in a halo


def load(path):
    with Image.open(path) as picture:
        return np.array(picture.convert("RGB"))


def dusted(picture, outlines):
    """The ways in which outlines are laid over a picture."""
    inside, soft = outlines[..., None], ndimage.gaussian_filter(outlines.astype(float), 1)[..., None]
    opposite = np.where(ndimage.uniform_filter(picture.mean(axis=2), 31) < 128, 255, 0)[..., None]
    yield "white", np.where(inside, 255, picture)
    yield "black", np.where(inside, 0, picture)
    yield "opposite, soft, 85% opaque", picture + 0.85 * soft * (opposite - picture)
    yield "110 grey levels lighter or darker", np.clip(picture + inside * np.where(opposite, 110, -110), 0, 255)
    yield "opposite, soft, 60% opaque", picture + 0.6 * soft * (opposite - picture)


def against_retouching(mask, scan, retouched):
    changed = abs(scan.astype(int) - retouched).mean(axis=2) > RETOUCH
    near = ndimage.distance_transform_edt(~changed) <= SLACK
    return f"precision {near[mask].sum() / max(mask.sum(), 1):.0%}, recall {mask[changed].mean():.0%}"


def rows(args, detector):
    def find(image):
        return scanmend.detect(image.astype(np.uint8), detector).values

    if args.clean:
        shares = [find(load(file)).mean() for file in sorted(args.clean.iterdir())]
        yield f"{len(shares)} clean images", f"{np.mean(shares):.3%} marked, {max(shares):.3%} at most"
    if args.picture:
        picture = load(args.picture)
        find(picture[:256, :256])
        start, share = time.perf_counter(), find(picture).mean()
        speed = picture[..., 0].size / 1e6 / (time.perf_counter() - start)
        yield args.picture.name, f"{share:.3%} marked, {speed:.1f} megapixels a second"
        for file in args.outlines:
            outlines = load(file)[: picture.shape[0], : picture.shape[1], 0] > 0
            for way, image in dusted(picture[: outlines.shape[0], : outlines.shape[1]], outlines):
                yield f"{file.name}, {way}", f"recall {find(image)[outlines].mean():.0%}"
    for scan, retouched in args.retouched:
        yield scan.name, against_retouching(find(load(scan)), load(scan), load(retouched))
    if args.infrared:
        scan, infrared, retouched = map(load, args.infrared)
        by_infrared = scanmend.stages.InfraredDust(sensitivity=detector.sensitivity)
        mask = scanmend.detect(scan, by_infrared, infrared=infrared).values
        yield f"{args.infrared[0].name}, with infrared", against_retouching(mask, scan, retouched)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--clean", type=Path, help="a folder of images without damage")
    parser.add_argument("--picture", type=Path, help="a large clean image")
    parser.add_argument("--outlines", type=Path, nargs="+", default=[], help="masks of real dust, to lay over it")
    parser.add_argument("--retouched", type=Path, nargs=2, action="append", default=[], help="a scan, and it retouched")
    parser.add_argument("--infrared", type=Path, nargs=3, help="a scan, its infrared, and the scan retouched")
    parser.add_argument("--sensitivity", type=float, default=0.5)
    args = parser.parse_args()
    print("| Images | Result |\n|---|---|")
    for name, result in rows(args, scanmend.stages.VisibleDust(sensitivity=args.sensitivity)):
        print(f"| {name} | {result} |", flush=True)


if __name__ == "__main__":
    main()
