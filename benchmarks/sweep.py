"""The time of the sweep in examples/sweep.py, saved in one pass and as three separate outputs."""

import argparse
import runpy
import statistics
import tempfile
import time
from pathlib import Path

import dask.array as da
from distributed import Client

import scanmend

EXAMPLES = Path(__file__).parents[1] / "examples"


def separately(scans):
    for path, scan in scans.items():
        scanmend.save_scan(scan, path, overwrite=True)


def together(scans):
    scanmend.save_scans(scans, overwrite=True)


def seconds(save, pipelines, folder):
    """Time one way of saving. The scan is opened anew, so that none of it is cached."""
    start = time.perf_counter()
    scan = scanmend.open_scan(folder / "scan.zarr")
    mask = scanmend.open_mask(folder / "mask.zarr")
    save({folder / name: pipeline.apply(scan, mask).restored for name, pipeline in pipelines.items()})
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--across", type=int, default=1, help="copies of the example's scan along each side")
    parser.add_argument("--runs", type=int, default=3, help="timed runs of each way, after one that compiles")
    args = parser.parse_args()
    pipelines = runpy.run_path(str(EXAMPLES / "sweep.py"))["pipelines"]
    with (
        tempfile.TemporaryDirectory() as name,
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
    ):
        folder = Path(name)
        copies = args.across, args.across
        scan = da.tile(scanmend.open_scan(EXAMPLES / "wave.png").data, (*copies, 1)).rechunk(1024)
        mask = da.tile(scanmend.open_mask(EXAMPLES / "wave.mask.png").data, copies).rechunk(1024)
        scanmend.save_scans({folder / "scan.zarr": scan, folder / "mask.zarr": mask})
        runs = [[seconds(save, pipelines, folder) for save in (separately, together)] for _ in range(1 + args.runs)]
    apart, at_once = map(statistics.median, zip(*runs[1:], strict=True))
    print("| Scan | Three calls of `save_scan` | One call of `save_scans` |\n|---|---:|---:|")
    print(f"| {scan.shape[1]} × {scan.shape[0]} | {apart:.2f} s | {at_once:.2f} s |")


if __name__ == "__main__":
    main()
