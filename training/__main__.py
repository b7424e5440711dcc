"""Train the damage detector on a folder of clean pictures, and write its weights.

The same command continues from the checkpoint if it was stopped.
"""

import argparse
import dataclasses
import statistics
import time
from pathlib import Path

import cv2
import torch
from safetensors.torch import load_file

from scanmend.engine.running import keep_freed_memory
from training.calibrate import calibrate
from training.export import export, save_state
from training.loop import Training
from training.pictures import Pictures, picture_paths
from training.shapes import read_outlines
from training.simulator import Simulator

STEPS, FROZEN = 29_000, 4_000


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of clean pictures")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the ONNX file to write")
    parser.add_argument("--outlines", type=Path, help="a JSON file of real damage's outlines; else all are drawn")
    parser.add_argument("--fonts", type=Path, help="a folder of fonts for drawn pages; else Pillow's own is used")
    parser.add_argument("--unmined", action="append", default=[], metavar="GLOB", help="pictures with own damage")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--frozen", type=int, default=FROZEN, help="steps before the encoder is trained too")
    parser.add_argument("--start", type=Path, help="the .safetensors file of an earlier training, to train it further")
    parser.add_argument("--rate", type=float, default=1, help="a factor on the learning rate; try 0.5 with --start")
    parser.add_argument("--from-nothing", action="store_true", help="do not download the pretrained encoder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--checkpoint", type=Path, help="by default the output's name, ending in .pt")
    args = parser.parse_args()
    if not (paths := picture_paths(args.pictures, validation=False)):
        parser.error(f"{args.pictures} holds no pictures to train on")

    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(True)
    keep_freed_memory()
    cv2.setNumThreads(0)
    fonts = sorted(args.fonts.rglob("*.[ot]tf")) if args.fonts else []
    simulator = Simulator(Pictures(paths), read_outlines(args.outlines) if args.outlines else [], fonts)
    unmined = {index for index, path in enumerate(paths) if any(map(path.match, args.unmined))}
    training = Training(simulator, unmined, args.seed, args.rate)
    checkpoint = args.checkpoint or args.output.with_suffix(".pt")
    if checkpoint.exists():
        training.load(checkpoint)
    elif args.start:
        training.network.load_state_dict(load_file(args.start))
    elif not args.from_nothing:
        training.network.encoder.load_pretrained()
    losses, start = [], time.monotonic()
    for loss in training.run(args.steps, args.frozen, checkpoint):
        losses.append(loss)
        if len(losses) == min(250, max(args.steps // 4, 1)):
            print(
                f"step {training.step}  loss {statistics.mean(losses):.4f}  {time.monotonic() - start:.0f} s",
                flush=True,
            )
            losses.clear()
    save_state(training.network, checkpoint.with_suffix(".safetensors"))
    export(training.network, simulator, args.output)
    held_out = [
        p for p in picture_paths(args.pictures, validation=True) if not any(map(p.match, args.unmined))
    ] or paths
    calibrate(args.output, dataclasses.replace(simulator, pictures=Pictures(held_out)), min(len(held_out), 60))


if __name__ == "__main__":
    main()
