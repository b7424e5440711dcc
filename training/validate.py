"""Measure a model on the pictures that training leaves out, at several sensitivities, and print a Markdown table."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from scanmend.stages.detect import network
from scanmend.stages.detect.candidates import prevalence
from scanmend.stages.detect.visible import Fitted
from training.calibrate import cases
from training.damage import KINDS
from training.pictures import Pictures, picture_paths
from training.shapes import read_outlines
from training.simulator import Simulator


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
    for kind, scan, wanted, unwanted in cases(simulator, args.count, seed=1):
        logits = network.logits(scan, model)
        for sensitivity in args.sensitivity:
            mask = Fitted(sensitivity=sensitivity, weights=model, damage=prevalence([logits])).mask(scan, logits)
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
