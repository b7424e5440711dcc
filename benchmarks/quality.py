"""Measure pipelines and peers on images with known truth, and print Markdown tables.

python benchmarks/quality.py default faithful fast opencv-fsr pypatchmatch --cases FOLDER
python benchmarks/quality.py default --ablation --seeds 4
"""

import argparse
import time
from pathlib import Path

import cases
import contenders
import measures
import numpy as np
from scipy import ndimage

from scanmend.io.preview import save_panels

FIGURES = {"LPIPS": ".4f", "Hole PSNR": ".2f", "Detail": ".2f", "Seconds": ".3f"}


def measure(method, case):
    """Fill one case, and return the result with its figures."""
    image = case.damaged
    mask = case.mask.copy()
    start = time.perf_counter()
    result = method(image, mask)
    seconds = time.perf_counter() - start
    result = np.where(case.mask[..., None], result, case.truth)
    scored = case.truth, result, case.mask
    return result, (measures.lpips(*scored[:2]), measures.hole_psnr(*scored), measures.detail(*scored), seconds)


def print_tables(figures, kinds):
    """Print the tables. `figures` has a (case, figure) array for each contender, and `kinds` each case's kind."""
    groups = {kind: np.array(kinds) == kind for kind in sorted(set(kinds))} | {"all": np.ones(len(kinds), bool)}
    for column, (title, style) in enumerate(FIGURES.items()):
        print(f"\n| {title} | {' | '.join(groups)} |\n|---|{'---:|' * len(groups)}")
        for name, table in figures.items():
            print(f"| {name} | {' | '.join(format(table[rows, column].mean(), style) for rows in groups.values())} |")


def save_sheet(path, shown, results, side=150):
    """Draw a row for each case, cropped to where its damage hides the most."""
    panels = []
    for case in shown:
        hidden = ndimage.gaussian_gradient_magnitude(case.truth.mean(axis=2), 1) * case.mask
        centre = np.unravel_index(ndimage.gaussian_filter(hidden, side / 6).argmax(), case.mask.shape)
        top, left = np.clip(np.array(centre) - side // 2, 0, np.maximum(np.array(case.mask.shape) - side, 0))
        row = {"damaged": case.damaged, "truth": case.truth} | {
            name: fills[case.name] for name, fills in results.items()
        }
        panels += [(name, image[top : top + side, left : left + side]) for name, image in row.items()]
    save_panels(path, panels, columns=len(results) + 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["default"], help=f"pipelines, or {', '.join(contenders.PEERS)}")
    parser.add_argument("--cases", help="a folder with images/IMAGE.png and masks/IMAGE.KIND.png")
    parser.add_argument("--ablation", action="store_true", help="add default with each stage switched off")
    parser.add_argument("--seeds", type=int, default=1, help="average over this many seeds")
    parser.add_argument("--sheet", type=Path, help="save the fills side by side")
    args = parser.parse_args()

    found = cases.load(args.cases)
    figures = {}
    results = {}
    for name in args.names + list(contenders.ablations() if args.ablation else ()):
        if name not in contenders.PEERS:
            for case in {case.kind: case for case in found}.values():
                contenders.find(name)(case.damaged, case.mask)  # compiles
        runs = [[measure(contenders.find(name, seed), case) for case in found] for seed in range(args.seeds)]
        figures[name] = np.mean([[row for _, row in run] for run in runs], axis=0)
        results[name] = {case.name: result for case, (result, _) in zip(found, runs[0], strict=True)}
    print_tables(figures, [case.kind for case in found])
    if args.sheet:
        save_sheet(args.sheet, found, results)


if __name__ == "__main__":
    main()
