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
    """Fill the damage that a mask marks in an image.

    Pixels outside the mask come back bit for bit, and the values under the mask have no effect on the result.

    Parameters
    ----------
    image : array_like
        A NumPy, Dask or xarray array of shape (y, x) or (y, x, channel), of any real dtype.
    mask : array_like
        A (y, x) array in which non-zero marks damage. A DataArray is matched by the names of its dimensions.
    pipeline : str or Pipeline
        How to fill: a `Pipeline`, or a name that `get_pipeline` knows, such as "default", "faithful" or "fast".
    seed : int
        The same seed gives the same bytes, and another seed gives another fill.
    exclude : array_like, optional
        A second (y, x) mask, of pixels whose values never reach a fill, such as a caption.
    soft_mask : bool
        Whether a mask value m short of white gives m·fill + (1 − m)·scan. White is 1 for floats, and the largest
        value of the dtype for integers.
    nan_is_damage : bool, optional
        Whether NaN in a float scan is filled too. By default it is for a scan in memory, but not for a lazy one,
        which would have to be read for that.

    Returns
    -------
    array_like
        The restored image, in its own dtype and of its own kind. It is lazy if the image was.

    See Also
    --------
    detect : Makes a mask.
    Pipeline.apply : Also gives the intermediate layers.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> scratch = np.eye(32, dtype=bool)
    >>> image = np.where(scratch, 255, 90).astype(np.uint8)
    >>> int(scanmend.restore(image, scratch).max())
    90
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
