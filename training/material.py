"""The arguments that all training commands share, and the simulator that they describe."""

import argparse
import statistics
import time
from collections.abc import Iterable
from pathlib import Path

import cv2
import torch

from scanmend.engine.running import keep_freed_memory
from training.pictures import Pictures, picture_paths
from training.shapes import read_outlines
from training.simulator import Simulator


def parser_for(module: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description, fromfile_prefix_chars="@")
    parser.add_argument("pictures", type=Path, help="a folder of clean pictures")
    parser.add_argument("--outlines", type=Path, help="a JSON file of real damage's outlines; else all are drawn")
    parser.add_argument("--fonts", type=Path, action="append", default=[], help="a folder of fonts for drawn pages")
    parser.add_argument("--unmined", action="append", default=[], metavar="GLOB", help="pictures with own damage")
    parser.add_argument("--favour", action="append", default=[], metavar="GLOB", help="pictures to show more often")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    return parser


def prepare(args: argparse.Namespace, *, validation: bool = False) -> tuple[Simulator, set[int]]:
    """Set up the libraries, and give the simulator and the numbers of its pictures that have damage of their own."""
    paths = picture_paths(args.pictures, validation=validation)
    if not paths:
        raise SystemExit(f"{args.pictures} holds no pictures {'that are held out' if validation else 'to train on'}")
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(True)
    keep_freed_memory()
    cv2.setNumThreads(0)
    fonts = sorted(font for folder in args.fonts for font in folder.rglob("*.[ot]tf"))
    outlines = read_outlines(args.outlines) if args.outlines else []
    unmined = {number for number, path in enumerate(paths) if any(map(path.match, args.unmined))}
    return Simulator(Pictures(paths, args.favour), outlines, fonts), unmined


def follow(losses: Iterable[float], first: int, steps: int) -> None:
    """Run a training to its end, and print its mean loss now and then."""
    start = time.monotonic()
    recent = []
    for step, loss in enumerate(losses, first + 1):
        recent.append(loss)
        if len(recent) == min(250, max(steps // 4, 1)):
            print(f"step {step}  loss {statistics.mean(recent):.4f}  {time.monotonic() - start:.0f} s", flush=True)
            recent.clear()
