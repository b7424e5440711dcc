"""What every decomposition returns."""

import numpy as np

from scanmend.arrays import Floats
from scanmend.stages.numerics.onion import guess
from scanmend.stages.window import Layers, Window


def split(window: Window, structure: Floats) -> Layers:
    """The two layers, which sum to the image where it is known. In the hole: a rough structure and no texture."""
    guess(structure, window.hole)
    texture = window["image"] - structure
    texture.reshape(window.hole.size, -1)[np.flatnonzero(window.hole)] = 0
    return {"structure": structure, "texture": texture}
