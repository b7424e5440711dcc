"""Count the clicks of the editor's Trace tool that mark 90% of each print's damage, and print a Markdown table.

The folder holds NAME.png beside NAME.labels.png, in which red is damage and green must stay. The simulated person
clicks on the largest piece of red that is still unmarked, and misses it by up to two pixels. Every click counts, and
none is undone. A piece of which a click marks nothing is given up.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from detection import enlarged, load
from scipy import ndimage

import scanmend
from scanmend.graphs.detection.tracing import Tracer

GOAL = 0.9
MOST_CLICKS = 60
WINDOW = 1000  # screen pixels to which the print's longer side is fitted
REACH, SLIP = 8, 2  # screen pixels


def clicks(scan, labels, mask):
    """Click until the goal is met, and give the seconds that each click took. The mask is changed in place."""
    tracer = Tracer(scan)
    random = np.random.default_rng(0)
    pixel = max(scan.shape) / WINDOW
    red = labels[..., 0] > 0
    tried = np.zeros_like(red)
    seconds = []
    while mask[red].mean() < GOAL and len(seconds) < MOST_CLICKS and (left := red & ~mask & ~tried).any():
        pieces, _ = ndimage.label(left, np.ones((3, 3)))
        piece = np.argwhere(pieces == np.bincount(pieces[left]).argmax())
        y, x = piece[np.square(piece - piece.mean(axis=0)).sum(axis=1).argmin()]
        tried[tuple(piece[np.hypot(*(piece - (y, x)).T) <= REACH * pixel].T)] = True
        start = time.perf_counter()
        parts = tracer.trace([np.add((x, y), 0.5) + random.uniform(-SLIP, SLIP, 2) * pixel], REACH * pixel)
        seconds.append(time.perf_counter() - start)
        for rect, marked in parts:
            mask[rect.slices] |= marked
        if not mask[tuple(piece.T)].any():
            tried[tuple(piece.T)] = True
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prints", type=Path)
    parser.add_argument("--detect", action="store_true", help="start from the detected mask, and not an empty one")
    parser.add_argument("--enlarged", action="store_true", help="bring each print to 3,000 pixels, with new grain")
    args = parser.parse_args()
    print("| Print | Clicks | Red marked | Green marked | Picture marked | Slowest click |\n|---|" + "---:|" * 5)
    counts = []
    for file in sorted(args.prints.glob("*.labels.png")):
        given = load(str(file).replace(".labels", "")), load(file)
        scan, labels = enlarged(*given) if args.enlarged else given
        mask = np.array(scanmend.detect(scan)) if args.detect else np.zeros(scan.shape[:2], bool)
        seconds = clicks(scan, labels, mask)
        red, green = (mask[labels[..., channel] > 0].mean() for channel in (0, 1))
        counts.append(len(seconds) if red >= GOAL else np.inf)
        figures = f"{red:.0%} | {green:.2%} | {mask.mean():.1%} | {max(seconds, default=0):.1f} s"
        print(f"| {file.name.partition('.')[0]} | {counts[-1]:g} | {figures} |", flush=True)
    print(f"\nThe median is {np.median(counts):g} clicks.")


if __name__ == "__main__":
    main()
