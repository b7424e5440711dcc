"""Declare a pipeline, restore a scan with it, and save the layers in between."""

import sys
from pathlib import Path

import scanmend
from scanmend import Pipeline, stages

pipeline = Pipeline(
    stages.PeronaMalik(edge=0.05),  # image -> structure, texture
    stages.GinzburgLandau(),  # fills the structure
    stages.RegionGrowing(),  # structure -> segments
    stages.LocalSynthesis(patch=9),  # fills the texture, segment by segment
    stages.PoissonBlend(),  # -> restored
)

if __name__ == "__main__":
    here, results = Path(__file__).parent, Path(sys.argv[1])
    scan, mask = scanmend.open_scan(here / "wave.png"), scanmend.open_mask(here / "wave.mask.png")

    layers = pipeline.apply(scan, mask)  # lazy: no stage has run yet
    print(pipeline, layers, sep="\n")

    layers = layers.compute()  # this scan is small, so make all layers in one go
    scanmend.save_scan(layers.restored, results / "declared.png", overwrite=True)
    for name in ("structure", "texture", "segments"):
        scanmend.save_scan(layers[name], results / f"{name}.tif", overwrite=True)
