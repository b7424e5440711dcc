"""Write a stage of your own. It sees NumPy arrays; windows, chunks and workers are not its concern.

The command can use it too: scanmend restore ... --pipeline examples/own_stage.py:pipeline
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import scanmend
from scanmend import Pipeline, stages


@dataclass(frozen=True, kw_only=True)
class Grain(stages.Stage):
    """Fill the texture with pixels drawn at random from the texture around the damage."""

    amount: float = 0.7

    needs = ("texture",)
    gives = ("texture",)

    def run(self, window):
        texture = window["texture"].copy()
        drawn = window.rng().choice(texture[window.known], size=window.hole.sum())
        texture[window.hole] = self.amount * drawn
        return {"texture": texture}


pipeline = Pipeline(stages.PeronaMalik(), stages.GinzburgLandau(), Grain(), stages.Assembly())

if __name__ == "__main__":
    here = Path(__file__).parent
    scan, mask = scanmend.open_scan(here / "wave.png"), scanmend.open_mask(here / "wave.mask.png")
    scanmend.save_scan(scanmend.restore(scan, mask, pipeline), Path(sys.argv[1]) / "grain.png", overwrite=True)
