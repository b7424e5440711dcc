"""Restore on a Dask cluster. Any active Client is used; this one starts two workers on this machine."""

import sys
from pathlib import Path

from distributed import Client

import scanmend

if __name__ == "__main__":
    here = Path(__file__).parent
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):  # or Client(ADDRESS)
        scan, mask = scanmend.open_scan(here / "wave.png"), scanmend.open_mask(here / "wave.mask.png")
        scanmend.save_scan(scanmend.restore(scan, mask), Path(sys.argv[1]) / "clustered.zarr", overwrite=True)
