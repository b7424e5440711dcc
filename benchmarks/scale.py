"""Time and peak memory of `scanmend restore` on a big Zarr scan, beside a plain copy of it.

    python benchmarks/scale.py SCAN.zarr MASK.zarr [FLAGS OF scanmend restore]

examples/big_scan.py makes such a pair of any size.
"""

import os
import subprocess
import sys
import tempfile
import time

import scanmend
from scanmend.graphs.plan.damage_map import map_damage

COPY = """import sys, scanmend
scanmend.open_mask(sys.argv[2]).any().compute()
scanmend.open_scan(sys.argv[1]).data.to_zarr(sys.argv[3])"""


def measure(*words):
    """Measure the seconds and the peak resident GiB of Python with these arguments and a fresh output."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen([sys.executable, *words, f"{folder}/out.zarr"]).pid, 0)
        if status:
            raise SystemExit("the run failed")
        return time.perf_counter() - start, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def main(scan, mask, *flags):
    floor, _ = measure("-c", COPY, scan, mask)
    seconds, peak = measure("-m", "scanmend", "restore", scan, "--mask", mask, *flags, "-o")
    print(f"{seconds:.1f} s, {seconds / floor:.2f} times the copy, {peak:.2f} GiB")
    pipeline = scanmend.get_pipeline("default")
    arrays = (scanmend.open_scan(scan), scanmend.open_mask(mask))
    times = []
    for step in (lambda: map_damage(arrays[1].data), lambda: pipeline.apply(*arrays)):
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    print(f"map_damage {times[0]:.1f} s, planning and building the graph {times[1] - times[0]:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
