"""The two layers that every decomposition returns."""

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.onion import guess
from scanmend.stages.window import Layers, Window


def split(window: Window, structure: Floats) -> Layers:
    """Structure and texture, which sum to the image where it is known. The hole gets a rough fill and zero texture."""
    guess(structure, window.hole)
    texture = window["image"] - structure
    texture.reshape(window.hole.size, -1)[np.flatnonzero(window.hole)] = 0
    return {"structure": structure, "texture": texture}
