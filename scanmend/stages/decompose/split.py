"""Every decomposition makes its two layers with this function."""

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.window import Layers, Window


def split(window: Window, structure: Floats) -> Layers:
    """Return structure and texture, which sum to the known image. The hole gets a rough structure and no texture."""
    fill_roughly(structure, window.hole)
    texture = window["image"] - structure
    texture.reshape(window.hole.size, -1)[np.flatnonzero(window.hole)] = 0
    return {"structure": structure, "texture": texture}
