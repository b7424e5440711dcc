"""Enlarge a picture's canvas: pad it, and call the new border damage."""

import sys
from pathlib import Path

import numpy as np

import scanmend

here, border = Path(__file__).parent, 16
wave = scanmend.restore(scanmend.open_scan(here / "wave.png"), scanmend.open_mask(here / "wave.mask.png"))
picture = wave.values[120:280, 60:260]

canvas = np.pad(picture, [(border, border), (border, border), (0, 0)])
new = np.pad(np.zeros(picture.shape[:2], bool), border, constant_values=True)
scanmend.save_scan(scanmend.restore(canvas, new, "bugeau"), Path(sys.argv[1]) / "enlarged.png", overwrite=True)
