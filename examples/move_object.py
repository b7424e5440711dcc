"""Move an object: paste it elsewhere, then fill where it was and a seam around where it is."""

import sys
from pathlib import Path

import numpy as np

import scanmend

here = Path(__file__).parent
picture = scanmend.restore(scanmend.open_scan(here / "wave.png"), scanmend.open_mask(here / "wave.mask.png")).values
y, x = np.indices(picture.shape[:2])
was, now = np.hypot(y - 170, x - 425), np.hypot(y - 260, x - 425)  # distances from a curl of foam

moved = np.where((now < 22)[..., None], np.roll(picture, 90, axis=0), picture)
damage = (was < 22) | ((now >= 22) & (now < 28))
result = scanmend.restore(moved, damage, "bugeau", exclude=now < 22)  # or the object may be copied straight back
scanmend.save_scan(result, Path(sys.argv[1]) / "moved.png", overwrite=True)
