"""Writing TIFF and BigTIFF, a tile at a time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from scanmend.rasters import CHUNK, Raster
from scanmend.rect import Rect

TILE = 512
CLASSIC_BYTES = 3 * 2**30  # beyond this a file might pass the 4 GiB that plain TIFF can address


def write_tiff(levels: Sequence[Raster], attrs: dict[str, Any], path: Path) -> None:
    """Reduced levels go into SubIFDs, where viewers look for them."""
    (height, width, channels), dtype = levels[0].shape, levels[0].dtype
    size = sum(int(np.prod(level.shape)) * dtype.itemsize for level in levels)
    options: dict[str, Any] = {"photometric": "rgb" if channels in (3, 4) else "minisblack", "metadata": None}
    options |= {
        "planarconfig": "contig" if channels > 1 else None,
        "compression": "zlib",
        "compressionargs": {"level": 1},
    }
    with tifffile.TiffWriter(path, bigtiff=size > CLASSIC_BYTES) as tiff:
        for number, level in enumerate(levels):
            own: dict[str, Any] = {"subfiletype": 1} if number else {"subifds": len(levels) - 1 or None}
            whole, shape = Rect.of(level.shape), level.shape[: 2 + (channels > 1)]
            if len(levels) == 1 and height * width <= (4 * CHUNK) ** 2:  # strips, which every program reads
                tiff.write(level.read(whole).reshape(shape), **options, **own)
            else:
                tiles = (level.read(tile & whole) for _, tile in whole.tiles(TILE, TILE))
                tiff.write(tiles, shape=shape, dtype=dtype, tile=(TILE, TILE), buffersize=2**25, **options, **own)
