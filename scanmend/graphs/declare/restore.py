"""This module restores an array in one call."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scanmend.errors import InputError, warn
from scanmend.graphs.declare.application import apply_to_frame, is_grey
from scanmend.graphs.declare.named import get_pipeline
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.declare.wiring import check_restores
from scanmend.graphs.plan import hidden, inputs


def restore(
    image: Any,
    mask: Any = None,
    pipeline: str | Pipeline = "default",
    seed: int = 0,
    *,
    exclude: Any = None,
    soft_mask: bool = False,
    nan_is_damage: bool | None = None,
    guide: Any = None,
    donor: Any = None,
    stains: Any = None,
) -> Any:
    """Fill the damage that a mask marks in an image.

    Pixels outside the mask come back bit for bit, and the values under the mask have no effect on the result. The
    exception is a stain, whose values are read to keep the picture beneath it.

    Parameters
    ----------
    image : array_like
        A NumPy, Dask or xarray array of shape (y, x) or (y, x, channel), of any real dtype, or a Pillow image. A
        DataArray goes by the names of its dimensions, in any order, and is a stack if it has one such as time, z or
        page. The hidden values of a masked array, and a value that the attribute ``nodata``, ``_FillValue`` or
        ``missing_value`` declares, never reach a fill.
    mask : array_like
        A (y, x) array in which non-zero marks damage. A DataArray is matched by the names of its dimensions. For a
        stack it is one mask for all frames, or has some or all of the stack's dimensions.
    pipeline : str or Pipeline
        How to fill: a `Pipeline`, or a name that `get_pipeline` knows, such as "default", "faithful" or "fast".
        With "stain", the mask marks stains.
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
    guide : array_like, optional
        A rough picture of the whole image with what belongs in the holes, at any resolution. The fill follows its
        structure, and takes its texture from the image. A transparent, masked or NaN part of it says nothing.
    donor : array_like, optional
        A second picture to copy from, of any size. Where it shows the same scene, it is lined up with the image and
        matched in tone, and the holes get its content. Otherwise it is more texture to copy. For a stack, a guide
        or a donor is one picture for all frames, or a DataArray with some or all of the stack's dimensions.
    stains : array_like, optional
        A mask of stains, given as `mask` is. They are lifted first, and then `mask` is filled, which may be left out.

    Returns
    -------
    array_like
        The restored image, in its own dtype and of its own kind. It is lazy if the image was. A Pillow image gives
        a NumPy array, which holds the colours of a palette.

    Warns
    -----
    ScanWarning
        If the mask is empty, or if the pipeline can make no use of a donor.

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

    A guide of 8×8 pixels says that a bright patch was lost:

    >>> image, hole = np.full((64, 64), 90, np.uint8), np.pad(np.ones((32, 32), bool), 16)
    >>> guide = np.pad(np.full((2, 2), 200, np.uint8), 3, constant_values=90)
    >>> bool(scanmend.restore(image, hole, "fast", guide=guide)[32, 32] > 180)
    True
    """
    if mask is None and stains is None:
        raise InputError("restore needs a mask of the damage, or one of stains; scanmend.detect makes a mask")
    lazy = inputs.is_lazy(image)
    chosen = get_pipeline(pipeline)
    check_restores(chosen.stages)
    options: dict[str, Any] = {"seed": seed, "soft_mask": soft_mask, "nan_is_damage": nan_is_damage}
    options |= {"exclude": exclude, "guide": guide, "donor": donor}
    options |= {} if stains is None else {"stains": stains}  # an older subclass of Pipeline does not take them
    if lazy or isinstance(image, xr.DataArray) or type(chosen).apply is not Pipeline.apply:
        layers = chosen.apply(image, mask, **options)
        damaged = bool(layers.damaged_pixels)
        result = layers.restored
    else:
        applied = apply_to_frame(chosen.stages, chosen.tile, image, mask, hashed=False, **options)
        damaged = applied.damage.any()
        result = applied.computed()
        result = result[..., 0] if is_grey(image, result.shape[2]) else result
    if not damaged and stains is None:
        warn(f"{inputs.describe(mask, 'mask')} is zero everywhere, so nothing is filled; non-zero marks the damage")
    if isinstance(image, xr.DataArray):
        result = result.transpose(*image.dims) if result.dims != image.dims else result
        return result if lazy else result.compute()
    result = result.data if lazy else np.asarray(result)
    if not hidden.is_masked(image):
        return result
    mask = np.zeros(image.shape[:2], bool) if mask is None else mask
    filled = (inputs.as_mask(mask, "mask", image, image.shape) != 0).reshape(image.shape[:2] + (1,) * (image.ndim - 2))
    if lazy:
        return da.ma.masked_array(result, hidden.hidden_of(image) & ~filled)
    return np.ma.masked_array(result, hidden.hidden_of(image) & ~np.asarray(filled), fill_value=image.fill_value)
