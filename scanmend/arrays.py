"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[Any]  # in a scan's own dtype
Floats = NDArray[np.floating[Any]]  # float32 in every layer
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
