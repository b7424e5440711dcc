"""Time a small restore as a whole process: the very first, which compiles, and later ones.

python benchmarks/startup.py --beside FOLDER
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def timed(source, cache, pipeline):
    """Run the package in `source` once, and return the elapsed seconds and the CPU seconds of all processes."""
    words = ["restore", ROOT / "examples/wave.png", "--mask", ROOT / "examples/wave.mask.png", "--pipeline", pipeline]
    env = os.environ | {"PYTHONPATH": str(source), "SCANMEND_CACHE": str(cache)}
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", "scanmend", *words, "-o", Path(folder, "out.png")]
        start = time.perf_counter()
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, env=env, check=True, capture_output=True)
        return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--beside", type=Path, help="another checkout, which takes turns with this one")
    parser.add_argument("--pipeline", default="default")
    parser.add_argument("--first", type=int, default=1, metavar="N", help="runs that start with an empty cache")
    parser.add_argument("--later", type=int, default=9, metavar="N", help="runs with the cache of the last of those")
    args = parser.parse_args()
    sources = [ROOT, *([args.beside.resolve()] if args.beside else [])]
    print("| Run | Checkout | Seconds | CPU seconds |\n|---|---|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        for kind, caches in (("first", range(args.first)), ("later", [args.first - 1] * args.later)):
            turns = [
                [timed(source, Path(folder, f"{cache}-{n}"), args.pipeline) for n, source in enumerate(sources)]
                for cache in caches
            ]
            for source, runs in zip(sources, zip(*turns, strict=True), strict=False):
                seconds, cpu = map(statistics.median, zip(*runs, strict=True))
                print(f"| {kind} | {source.name} | {seconds:.2f} | {cpu:.2f} |", flush=True)


if __name__ == "__main__":
    main()
