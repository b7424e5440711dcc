"""A detector's Dask graph: one task for each tile and scale, on a grid that has nothing to do with the chunks."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task, TaskRef

from scanmend import rasters, software
from scanmend.arrays import Flags, Pixels, marked
from scanmend.dilation import check_growth, grown
from scanmend.errors import InputError, warn
from scanmend.graphs.detection.source import Source
from scanmend.graphs.plan import inputs
from scanmend.graphs.plan.frames import on_each_frame
from scanmend.rect import Rect
from scanmend.sources import ChunkedArray
from scanmend.stages import InfraredDust, VisibleDust
from scanmend.stages.detect.detector import ALIGNMENT, Detector, Tile, UselessInfrared

TILE = 1024


@on_each_frame
def detect(
    scan: Any, detector: Detector | None = None, *, infrared: Any = None, grow: int = 0, protect: Any = None
) -> xr.DataArray:
    """Find the dust, hairs, scratches, cracks and flakes in a scan.

    This reads a sample of 4 megapixels at most, and leaves the rest until the mask is computed. Save or compute the
    mask before you restore with it, or it is computed twice.

    Parameters
    ----------
    scan : array_like
        A NumPy, Dask or xarray array of shape (y, x) or (y, x, channel), of any real dtype. It may be a positive or
        a negative, and linear or gamma-encoded. A DataArray with more dimensions is searched frame by frame.
    detector : stages.VisibleDust or stages.InfraredDust, optional
        By default ``VisibleDust()``, or ``InfraredDust()`` when there is `infrared`.
    infrared : array_like, optional
        The scanner's infrared picture, as from `open_infrared`. It may have another resolution than the scan.
    grow : int
        Widens the mask by this many pixels.
    protect : array_like, optional
        A (y, x) mask. Nothing is marked where it is non-zero.

    Returns
    -------
    xarray.DataArray
        A lazy boolean mask with dimensions (y, x), which is the same for any chunking of the scan.

    Warns
    -----
    ScanWarning
        If the infrared is useless. The damage is then sought in the picture.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> sky = np.random.default_rng(0).normal(170, 3, (96, 96)).astype(np.uint8)
    >>> sky[40:43, 50:55] = 20
    >>> mask = scanmend.detect(sky).values
    >>> int(scanmend.restore(sky, mask).min()) > 150
    True
    """
    if detector is None:
        detector = VisibleDust() if infrared is None else InfraredDust()
    if not isinstance(detector, Detector):
        raise InputError(f"the detector must be stages.VisibleDust() or stages.InfraredDust(), not {detector!r}")
    if isinstance(detector, InfraredDust) != (infrared is not None):
        raise InputError(f"{type(detector).__name__} {'needs' if infrared is None else 'does not use'} infrared=")
    size = getattr(detector, "size", InfraredDust.size)
    fallback = VisibleDust(
        sensitivity=detector.sensitivity, size=VisibleDust.size if size == InfraredDust.size else size
    )
    return detect_with(scan, detector, fallback, infrared=infrared, grow=grow, protect=protect)[0]


def detect_with(
    scan: Any, detector: Detector, fallback: VisibleDust, *, infrared: Any, grow: int, protect: Any
) -> tuple[xr.DataArray, Detector]:
    """The mask, and which of the two detectors makes it: `fallback` does if the infrared is useless."""
    check_growth(grow)
    source = Source(scan, infrared)
    protected = None if protect is None else inputs.as_mask(protect, "protection mask", scan, source.shape)
    try:
        fitted = detector.fitted(source.samples)
    except UselessInfrared as reason:
        warn(f"{inputs.describe(scan, 'image')}: {reason}, so the damage is sought without it")
        source.infrared, detector, fitted = None, fallback, fallback.fitted(source.samples)
    return xr.DataArray(_build_graph(source, fitted, grow, protected), dims=("y", "x"), name="mask"), detector


def _build_graph(source: Source, detector: Detector, grow: int, protected: da.Array | None) -> da.Array:
    arrays = [*source.arrays, *([] if protected is None else [protected])]
    token = tokenize(software.signature(), source.token, detector, grow, arrays[-1].name)
    name, search, shared = f"mask-{token}", f"{type(detector).__name__}-{token}", f"detector-{token}"
    whole, searches, kept = Rect.of(source.shape), list[Any]([DataNode(shared, detector)]), {}
    for scale in detector.scales:
        limits, margin = whole.reduced(scale), -(-grow // scale)
        for index, tile in limits.tiles(TILE, TILE):
            rect = tile.grown(detector.context + margin).reduced(ALIGNMENT).scaled(ALIGNMENT) & limits
            key = (search, scale, *index)
            kept[key] = tile.grown(margin) & limits
            searches.append(
                Task(
                    key,
                    _find,
                    software.signature(),
                    TaskRef(shared),
                    source.take(rect, scale),
                    scale,
                    kept[key].within(rect),
                )
            )
    chunks, unions, protection = (
        da.core.normalize_chunks(TILE, source.shape),
        [],
        protected is not None and ChunkedArray(protected),
    )
    for (row, column), tile in rasters.blocks(chunks):
        keys = [(search, scale, row // scale, column // scale) for scale in detector.scales]
        parts, places = List(*map(TaskRef, keys)), [(kept[key], key[1]) for key in keys]
        barred = protection.take(tile) if protection else None
        unions.append(Task((name, row, column), _union, parts, places, tile.grown(grow) & whole, tile, grow, barred))
    graph = rasters.extend([array.dask for array in arrays], {search: searches, name: unions})
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), bool))


def _find(signature: str, detector: Detector, tile: Tile, scale: int, kept: tuple[slice, slice]) -> Flags:
    software.check_signature(signature)
    return np.ascontiguousarray(detector.find(tile, scale)[kept])


def _union(
    parts: Sequence[Flags], places: Sequence[tuple[Rect, int]], rect: Rect, tile: Rect, grow: int, barred: Pixels | None
) -> Flags:
    """One chunk of the mask, from the masks of each scale over `rect`, which is the chunk with room to grow."""
    mask = np.zeros(rect.shape, bool)
    for part, (place, scale) in zip(parts, places, strict=True):
        small = rect.reduced(scale)
        if (region := part[small.within(place)]).any():
            mask |= region.repeat(scale, axis=1).repeat(scale, axis=0)[rect.within(small.scaled(scale))]
    mask = grown(mask, grow)[tile.within(rect)]
    return np.ascontiguousarray(mask if barred is None else mask & ~marked(barred))
