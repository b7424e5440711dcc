"""Measure a model on the pictures that training leaves out, at several sensitivities, and print a Markdown table."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from scanmend.stages import VisibleDust
from scanmend.stages.detect import network
from training import lookalikes, scanning
from training.damage import KINDS
from training.pictures import Pictures, picture_paths
from training.sampling import Image, grey
from training.shapes import read_outlines
from training.simulator import Simulator

SIDE = 320
SLACK = 4  # pixels by which a mark may lie off the damage, since masks take in a halo
Case = tuple[str, Image, Image, Image]  # its kind, the scan, what should be marked, and what should not


def cases(simulator: Simulator, count: int) -> Iterator[Case]:
    rng, pictures = np.random.default_rng(0), simulator.pictures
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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.validate", description=__doc__)
    parser.add_argument("pictures", type=Path, help="the folder that was trained on")
    parser.add_argument("--model", type=Path, help="by default the shipped one")
    parser.add_argument("--outlines", type=Path)
    parser.add_argument("--fonts", type=Path)
    parser.add_argument("--count", type=int, default=40, help="of cases of each kind")
    parser.add_argument("--sensitivity", type=float, nargs="+", default=[0, 0.25, 0.5, 0.75, 1])
    args = parser.parse_args()
    if not (paths := picture_paths(args.pictures, validation=True)):
        parser.error(f"{args.pictures} holds no pictures that are left out of training")
    fonts = sorted(args.fonts.rglob("*.[ot]tf")) if args.fonts else []
    simulator = Simulator(Pictures(paths), read_outlines(args.outlines) if args.outlines else [], fonts)
    model, figures = args.model and network.read_model(args.model), defaultdict(list)
    for kind, scan, wanted, unwanted in cases(simulator, args.count):
        logits = network.logits(scan, model)
        for sensitivity in args.sensitivity:
            mask = VisibleDust(sensitivity=sensitivity).mask(logits)
            if kind not in KINDS and unwanted.any():
                figures[f"{kind}: marked", sensitivity].append(mask[unwanted > 0].mean())
            elif wanted.any():
                figures[f"{kind}: recall", sensitivity].append(mask[wanted > 0].mean())
    print("| Sensitivity |", " | ".join(f"{each:g}" for each in args.sensitivity), "|")
    print("|---|" + "---:|" * len(args.sensitivity))
    for name in dict.fromkeys(name for name, _ in figures):
        digits = 3 if name.endswith("marked") else 0
        print(f"| {name} |", " | ".join(f"{np.mean(figures[name, s]):.{digits}%}" for s in args.sensitivity), "|")


if __name__ == "__main__":
    main()
