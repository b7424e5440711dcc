"""What stands out from a plane of values."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Floats


def top_hat(values: Floats, size: int) -> Floats:
    """The height of whatever is at most `size` pixels wide. Edges, slopes and a frame along the border have none."""
    side = size + 1 + size % 2
    padded = np.pad(values, side // 2, mode="edge")
    opened = ndimage.grey_opening(padded, (side, side), mode="nearest")
    return np.asarray(values - opened[side // 2 : -(side // 2), side // 2 : -(side // 2)])
