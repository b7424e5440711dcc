"""Restore a scan that is never in memory as a whole. Pass a side, such as 32768, after the folder."""

import sys
from pathlib import Path

import dask.array as da

import scanmend

here, folder, side = Path(__file__).parent, Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 1100

for name, tile in ("scan", scanmend.open_scan(here / "wave.png")), ("mask", scanmend.open_mask(here / "wave.mask.png")):
    repeats = (side // tile.shape[0] + 1, side // tile.shape[1] + 1, 1)[: tile.ndim]
    scanmend.save_scan(da.tile(tile.data, repeats)[:side, :side].rechunk(1024), folder / f"{name}.zarr", overwrite=True)

scan, mask = scanmend.open_scan(folder / "scan.zarr"), scanmend.open_mask(folder / "mask.zarr")
layers = scanmend.get_pipeline("default").apply(scan, mask)
print(f"{layers.damaged_pixels:,} damaged pixels in {layers.windows:,} windows")
scanmend.save_scan(layers.restored, folder / "restored.zarr", overwrite=True, pyramid=True)
