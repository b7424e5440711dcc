"""Time `scanmend archive` on many tiny scans: once to restore them, and once more with nothing to do.

python benchmarks/archive.py 10000
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image


def main(count):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as root:
        for number in range(count):
            scan = Path(root, "in", f"box{number // 200}", f"{number}.tif")
            scan.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(rng.integers(0, 256, (32, 32, 3), np.uint8)).save(scan)
            Image.fromarray(rng.random((32, 32)) < 0.01).save(scan.with_suffix(".mask.png"))
        for run in ("first run", "second run"):
            start = time.perf_counter()
            log = subprocess.check_output(
                [sys.executable, "-m", "scanmend", "archive", "in", "out"], cwd=root, text=True
            )
            print(f"{run}: {time.perf_counter() - start:.1f} s; {log.splitlines()[-1]}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
