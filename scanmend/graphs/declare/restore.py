"""Restoring an array in one call."""

from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection

from scanmend.graphs.declare.named import get_pipeline
from scanmend.graphs.declare.pipeline import Pipeline


def restore(
    image: Any,
    mask: Any,
    pipeline: str | Pipeline = "default",
    seed: int = 0,
    *,
    exclude: Any = None,
    soft_mask: bool = False,
    nan_is_damage: bool | None = None,
) -> Any:
    """The image with its damage filled, in its own dtype and of its own kind.

    A NumPy array gives a NumPy array, a Dask array a lazy Dask array, and a DataArray a DataArray that is
    lazy if it was. The other arguments are those of `Pipeline.apply`.

    >>> fixed = restore(np.zeros((32, 32), np.uint8), np.eye(32, dtype=bool))
    """
    lazy = is_dask_collection(image) or hasattr(image, "nchunks")
    layers = get_pipeline(pipeline).apply(
        image, mask, seed=seed, exclude=exclude, soft_mask=soft_mask, nan_is_damage=nan_is_damage
    )
    restored = layers.restored
    if isinstance(image, xr.DataArray):
        restored = restored.transpose(*image.dims) if restored.dims != image.dims else restored
        return restored if lazy else restored.compute()
    return restored.data if lazy else np.asarray(restored.data)
