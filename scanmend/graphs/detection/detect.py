"""Choosing a detector, fitting it to the scan, and making its lazy mask."""

from typing import Any

import xarray as xr

from scanmend.dilation import check_growth
from scanmend.errors import InputError, warn
from scanmend.graphs.detection.searches import Searches
from scanmend.graphs.detection.source import Source
from scanmend.graphs.plan import inputs
from scanmend.graphs.plan.frames import on_each_frame
from scanmend.stages import InfraredDust, VisibleDust
from scanmend.stages.detect.detector import Detector, UselessInfrared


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
    return xr.DataArray(Searches(source, fitted, grow, protected).mask(), dims=("y", "x"), name="mask"), detector
