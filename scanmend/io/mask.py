"""This module opens any kind of mask file as a (y, x) array that is True, or above 0, where the damage is."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scanmend.dilation import check_growth
from scanmend.engine.rasters import Raster, lazy
from scanmend.engine.stacks import axes_of, spread, stacked
from scanmend.errors import InputError, noting
from scanmend.io.formats.reading import read_pages, read_picture
from scanmend.io.marks import paint, parts, placement
from scanmend.io.marks.brightness import marks
from scanmend.io.marks.placement import Shape
from scanmend.io.metadata.picture import Pages, Picture, WrongPage
from scanmend.io.storage.location import Location
from scanmend.rect import Rect


@dataclass(frozen=True, kw_only=True)
class MaskOptions:
    """These are the options of `open_mask`, which documents them."""

    invert: bool = False
    soft: bool = False
    grow: int = 0
    color: tuple[int, int, int] | None = None
    tolerance: float | None = None
    page: int | None = None
    layer: str | int | None = None
    channel: str | int | None = None


def open_mask(
    path: str | os.PathLike[str],
    *,
    invert: bool = False,
    soft: bool = False,
    grow: int = 0,
    color: tuple[int, int, int] | None = None,
    tolerance: float | None = None,
    page: int | None = None,
    layer: str | int | None = None,
    channel: str | int | None = None,
    like: Any = None,
) -> xr.DataArray:
    """Open a mask file as a lazy array that is True where there is damage.

    Damage is whatever is not black. On a transparent layer it is whatever is painted.

    Parameters
    ----------
    path : str or path
        A file in any format that `open_scan` reads. It may be the scan's own file.
    invert : bool
        Take whatever is not white for damage.
    soft : bool
        Give the brush's opacity from 0 to 1 in place of True and False, for ``restore(..., soft_mask=True)``.
    grow : int
        Widens the mask by this many pixels.
    color : tuple of int, optional
        Take whatever has this 8-bit (red, green, blue) colour for damage.
    tolerance : float, optional
        How far each channel may be from `color`, in percent of its range. By default the match is exact, except in a
        lossy file.
    page : int, optional
        Which page of a file with several, counted from 1.
    layer : str or int, optional
        Which layer of a PSD or TIFF file: its name, or its number from 1.
    channel : str or int, optional
        Which channel, such as a saved selection: its name, or its number from 1.
    like : array_like, optional
        The scan or stack that the mask is for. A cropped layer is then put in its place, a smaller copy is scaled up,
        and a file with a page for each frame gives a stack of masks.

    Returns
    -------
    xarray.DataArray
        A Dask-backed array with dimensions (y, x), after those of the frames if there is a mask for each.

    Warns
    -----
    ScanWarning
        If no pixel has the `color`, if the paint has soft edges, or if the mask is scaled up.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> scanmend.save_scan(np.pad(np.full((1, 1), 255, np.uint8), 5), "mask.png")
    >>> int(scanmend.open_mask("mask.png").sum()), int(scanmend.open_mask("mask.png", grow=1).sum())
    (1, 9)
    """
    options = MaskOptions(
        invert=invert, soft=soft, grow=grow, color=color, tolerance=tolerance, page=page, layer=layer, channel=channel
    )
    axes = axes_of(like)
    sizes = {str(dim): like.sizes[dim] for dim in axes.frames} if axes else {}
    shape = (like.sizes[axes.y], like.sizes[axes.x]) if axes else None if like is None else np.shape(like)[:2]
    masks = open_masks(Location.of(path), options, [shape] * math.prod(sizes.values()), sizes)
    if all(mask is masks[0] for mask in masks):
        return masks[0]
    if len({(mask.shape, mask.dtype) for mask in masks}) > 1:
        raise InputError(f"the pages of the mask {path} differ in size, so they cannot be for one stack")
    result = xr.DataArray(stacked([m.data for m in masks], list(sizes.values())), dims=(*sizes, "y", "x"), name="mask")
    result.encoding["source"] = str(path)
    return result


def open_masks(
    path: Location, options: MaskOptions, shapes: Sequence[Shape | None], sizes: dict[str, int]
) -> list[xr.DataArray]:
    """Open a mask for each frame of a stack, given the frames' `shapes`. Frames that share one get the same object."""
    with noting(aloud=False):  # what a mask's file would lose as a scan is of no interest
        pages = _pages(path, options, stack=len(shapes) > 1)
    pictures = pages.pictures
    numbers = page_for_each_frame(path, pages, sizes, len(shapes), "mask")
    if options.channel is not None:
        pictures = [parts.channel_of(path, picture, options.channel)[0] for picture in pictures]
    wanted = dict.fromkeys(zip(numbers, shapes, strict=True))
    found = {(number, shape): _raster_and_place(path, pictures[number], options, shape) for number, shape in wanted}
    if options.color and not options.invert:
        paint.check_paint(
            path, [(pictures[key[0]], each[0]) for key, each in found.items()], options.color, options.grow
        )
    masks = {}
    for (number, shape), (raster, place) in found.items():
        name = f"{path} (page {number + 1})" if len(pictures) > 1 else path
        masks[number, shape] = labelled(name, placement.fitted(path, raster, place, shape), options.grow)
    return [masks[key] for key in zip(numbers, shapes, strict=True)]


def labelled(source: object, raster: Raster, grow: int) -> xr.DataArray:
    """Wrap a mask's raster, widened by `grow` pixels, in a lazy DataArray that remembers its source."""
    check_growth(grow)
    mask = xr.DataArray(lazy(placement.Grown(raster, grow) if grow else raster), dims=("y", "x"), name="mask")
    mask.encoding["source"] = str(source)
    return mask


def _pages(path: Location, options: MaskOptions, *, stack: bool) -> Pages:
    part = options.page if options.layer is None else parts.layers_page(path, options.layer)
    if options.layer is not None and part is None:
        return Pages([parts.photoshop_layer(path, options.layer)], {})
    try:
        return read_pages(path, part) if stack else Pages([read_picture(path, part)], {})
    except WrongPage as error:
        if part is not None:
            raise
        raise InputError(
            f"the mask {path} has {error.count} pages; choose one with --mask-page N (mask_page in a job, "
            "page=N in Python)"
        ) from None


def page_for_each_frame(path: Location, pages: Pages, sizes: dict[str, int], count: int, role: str) -> list[int]:
    """Return the index of the page of a mask, guide or donor that goes with each frame of the scan.

    Channels that the scan stores as separate pages may share one page.
    """
    own = {dim: size for dim, size in pages.sizes.items() if size > 1}
    if own.items() <= sizes.items():
        return spread(own, sizes)
    for along in (sizes, {dim: size for dim, size in sizes.items() if dim != "c"}):
        if len(pages.pictures) == math.prod(along.values()):
            return spread(along, sizes)
    raise InputError(
        f"the {role} {path} has {len(pages.pictures)} pages, but the scan has {count}; "
        f"give one for each, or choose one for all with --{role}-page N"
    )


def _raster_and_place(
    path: Location, picture: Picture, options: MaskOptions, shape: Shape | None
) -> tuple[Raster, placement.Place | None]:
    place = placement.usable(placement.place_of(picture.attrs), Rect.of(picture.raster.shape).shape, shape)
    if options.color is not None:
        return paint.painted(path, picture, options.color, invert=options.invert, tolerance=options.tolerance), place
    if options.tolerance is not None:
        raise InputError("--mask-tolerance goes with --mask-color")
    return marks(path, picture, invert=options.invert, soft=options.soft, cropped=place is not None), place
