"""Try three pipelines with a common start on one Zarr scan: look at their layers, and save them all in one pass.

This script reads like a notebook, and editors that know the `# %%` marks run it cell by cell. It needs scikit-image.
"""

# %%
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from distributed import Client
from skimage.restoration import inpaint_biharmonic

import scanmend
from scanmend import stages


# %% Another library's inpainter becomes a stage. It gets floats with white at about 1, and returns the same.
@dataclass(frozen=True, kw_only=True)
class Biharmonic(stages.Filler):
    def fill(self, values, window):
        return inpaint_biharmonic(values, window.hole, channel_axis=-1)


# %% The three pipelines begin with one decomposition, one fill of the structure and one segmentation.
start = scanmend.get_pipeline("grossauer")[:3]
patches = start + scanmend.get_pipeline("default")[3:]
pipelines = {
    "patches.zarr": patches,
    "smooth.tif": patches.replace(stages.PatchMatch, grain=0),
    "biharmonic.png": patches.replace(stages.PatchMatch, Biharmonic(layer="texture")),
}

# %% The cluster's workers import this file, so the work is kept from them.
if __name__ == "__main__":
    here = Path(__file__).parent
    folder = Path(sys.argv[1])
    scanmend.save_scan(scanmend.open_scan(here / "wave.png"), folder / "wave.zarr", overwrite=True)
    scan = scanmend.open_scan(folder / "wave.zarr")
    mask = scanmend.open_mask(here / "wave.mask.png")

    # %% In a notebook, a pipeline or a picture displays itself as the last line of a cell.
    print(pipelines["biharmonic.png"])
    scanmend.show(start.apply(scan, mask)).save(folder / "start.layers.png", overwrite=True)

    # %% Nothing is computed until it is shown or saved, and then only the region that is asked for.
    layers = {name: pipeline.apply(scan, mask) for name, pipeline in pipelines.items()}
    for name, each in layers.items():
        scanmend.show(each, np.s_[100:260, 200:450]).save(folder / f"{Path(name).stem}.layers.png", overwrite=True)

    # %% One pass writes three formats, and runs the common start once.
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        scanmend.save_scans({folder / name: each.restored for name, each in layers.items()}, overwrite=True)
