"""Measure the detector on the pictures that training leaves out, clean and with simulated damage."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import scanmend
from training import material, wear
from training.sampling import Image
from training.scenes import ON_FILM, scene
from training.simulator import Simulator

SIDE = 384


def cases(simulator: Simulator, unmined: set[int], count: int) -> Iterator[tuple[str, Image, Image]]:
    """Give each case's row of the table, its scan, and the pixels whose marked share is the figure."""
    for number, pixels in enumerate(simulator.pictures.pixels):
        if number not in unmined:
            yield "clean: marked", pixels, np.ones(pixels.shape[:2], bool)
    rng = np.random.default_rng(1)
    for kind in dict.fromkeys([*ON_FILM, *wear.KINDS]):
        for _ in range(count):
            made = scene(rng, simulator, SIDE, kind)
            if made.damage.any():
                yield f"{kind}: recall", made.scan, made.damage > 0


def main() -> None:
    parser = material.parser_for("training.validate", __doc__)
    parser.add_argument("--model", type=Path, help="by default the shipped small network")
    parser.add_argument("--count", type=int, default=20, help="of cases of each kind of damage")
    parser.add_argument("--sensitivity", type=float, nargs="+", default=[0.25, 0.5, 0.75])
    args = parser.parse_args()

    detectors = [scanmend.stages.VisibleDust(sensitivity=each, model=args.model) for each in args.sensitivity]
    rows = defaultdict(list)
    for name, scan, counted in cases(*material.prepare(args, validation=True), args.count):
        rows[name].append([scanmend.detect(scan, detector).values[counted].mean() for detector in detectors])
    print("| Sensitivity |", " | ".join(f"{each:g}" for each in args.sensitivity), "|")
    print("|---|" + "---:|" * len(args.sensitivity))
    for name, figures in rows.items():
        digits = 3 if name.endswith("marked") else 0
        print(f"| {name} |", " | ".join(f"{each:.{digits}%}" for each in np.mean(figures, axis=0)), "|")


if __name__ == "__main__":
    main()
