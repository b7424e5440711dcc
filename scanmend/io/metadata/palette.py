"""Palette pictures are opened as their colours, and saved as indices again if every colour is still in the palette."""

import numpy as np

from scanmend.arrays import Pixels
from scanmend.engine.rasters import CHUNK, Derived, Raster
from scanmend.io.metadata.picture import Attrs
from scanmend.rect import Rect


def as_indices(raster: Raster, attrs: Attrs) -> Raster | None:
    """Return the raster as indices into its palette, or None if it has no palette or a colour is not in it."""
    table = np.array(attrs.get("palette", []))
    if table.ndim != 2 or table.shape[1] != raster.shape[2] or raster.dtype not in (np.uint8, np.uint16):
        return None
    colours, first = np.unique(_keys(table), return_index=True)
    whole = Rect.of(raster.shape)
    indices = first.astype(np.uint8 if len(table) <= 256 else np.uint16)

    def slots(pixels: Pixels) -> Pixels:
        """Return the index of each pixel in `colours`, or −1."""
        keys = _keys(pixels)
        found = np.searchsorted(colours, keys).clip(max=len(colours) - 1)
        found[colours[found] != keys] = -1
        if table.shape[1] == 4 and not table[first[0], 3]:  # a fill that is transparent needs no colour of its own
            found[(found < 0) & (pixels[..., 3] == 0)] = 0
        return found

    if any(slots(raster.read(tile & whole)).min() < 0 for _, tile in whole.tiles(CHUNK, CHUNK)):
        return None
    return Derived(raster, lambda pixels: indices[slots(pixels)][..., None])


def _keys(pixels: Pixels) -> Pixels:
    return np.asarray(sum(pixels[..., c].astype(np.uint64) << np.uint64(16 * c) for c in range(pixels.shape[-1])))
