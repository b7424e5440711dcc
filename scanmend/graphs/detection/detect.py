"""Choosing a detector, fitting it to the scan, and making its lazy mask."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import xarray as xr

from scanmend.dilation import check_growth
from scanmend.errors import InputError, unknown, warn
from scanmend.graphs.declare.description import plain
from scanmend.graphs.detection.reader import ScanReader
from scanmend.graphs.detection.searches import OnCensus, Searches
from scanmend.graphs.plan import inputs
from scanmend.graphs.plan.frames import on_each_frame
from scanmend.stages import InfraredDust, VisibleDust
from scanmend.stages.detect.detector import Detector, UselessInfrared

D = TypeVar("D", bound=Detector)


@on_each_frame
def detect(
    scan: Any,
    detector: Detector | None = None,
    *,
    infrared: Any = None,
    grow: int = 0,
    protect: Any = None,
    **parameters: Any,
) -> xr.DataArray:
    """Find the dust, hairs, scratches, cracks and flakes in a scan.

    This reads a sample of 4 megapixels at most, and leaves the rest until the mask is computed. The scan is then read
    twice: once to look at all of it, reduced, and once to search it tile by tile. Save or compute the mask before you
    restore with it, or it is computed twice.

    Parameters
    ----------
    scan : array_like
        A NumPy, Dask or xarray array of shape (y, x) or (y, x, channel), of any real dtype. It may be a positive or
        a negative, and linear or gamma-encoded. A DataArray with more dimensions is searched frame by frame.
    detector : stages.Detector, optional
        By default ``VisibleDust()``, or ``InfraredDust()`` when there is `infrared`. It may be one of your own.
    infrared : array_like, optional
        The scanner's infrared picture, as from `open_infrared`. It may have another resolution than the scan.
    grow : int
        Widens the mask by this many pixels.
    protect : array_like, optional
        A (y, x) mask. Nothing is marked where it is non-zero.
    **parameters
        Parameters of the detector, such as ``sensitivity=0.7``, ``size=20`` or ``polarity="dark"``.

    Returns
    -------
    xarray.DataArray
        A lazy boolean mask with dimensions (y, x), which is the same for any chunking of the scan.

    Warns
    -----
    ScanWarning
        If the infrared is useless, or the large model's encoder cannot be downloaded. The damage is then sought without
        it. When the mask is computed, each loss that is too wide to fill unasked gets a warning that says where it is.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> sky = np.random.default_rng(0).normal(170, 3, (96, 96)).astype(np.uint8)
    >>> sky[40:43, 50:55] = 20
    >>> mask = scanmend.detect(sky).values
    >>> int(scanmend.restore(sky, mask).min()) > 150
    True
    """
    return detect_with(scan, detector, parameters, infrared=infrared, grow=grow, protect=protect)[0]


def detect_with(
    scan: Any,
    detector: Detector | None,
    parameters: Mapping[str, Any],
    *,
    infrared: Any,
    grow: int,
    protect: Any,
    graded: bool = False,
    on_census: OnCensus | None = None,
) -> tuple[xr.DataArray, dict[str, Any]]:
    """Give the lazy mask, and a description of the detector that makes it and of the models that it runs.

    A `graded` mask holds each pixel's `levels`, from which the mask at any lower sensitivity follows.
    """
    detector, visible = chosen(detector, parameters, has_infrared=infrared is not None)
    check_growth(grow)
    reader = ScanReader(scan, infrared)
    protected = None if protect is None else inputs.as_mask(protect, "protection mask", scan, reader.shape)
    samples = reader.sample()
    try:
        fitted = detector.fitted(samples, visible) if isinstance(detector, InfraredDust) else detector.fitted(samples)
    except UselessInfrared as reason:
        warn(f"{reader.name}: {reason}, so the damage is sought without it")
        reader.infrared = None
        detector = visible
        fitted = visible.fitted(samples)
    searches = Searches(reader, fitted, grow, protected, graded=graded, on_census=on_census)
    mask = xr.DataArray(searches.mask(), dims=("y", "x"), name="mask")
    described = {name: value for name, value in plain(detector).items() if name != "model"}
    return mask, {"stage": type(detector).__name__, **described, "models": fitted.models}


def chosen(
    detector: Detector | None, parameters: Mapping[str, Any], *, has_infrared: bool
) -> tuple[Detector, VisibleDust]:
    """Give the detector with these parameters, and the one that searches the picture beside an infrared detector."""
    if detector is None:
        detector = InfraredDust() if has_infrared else VisibleDust()
    if not isinstance(detector, Detector):
        raise InputError(
            f"the detector must be an instance of a stages.Detector, such as VisibleDust(), not {detector!r}"
        )
    if isinstance(detector, InfraredDust | VisibleDust) and isinstance(detector, InfraredDust) != has_infrared:
        raise InputError(f"{type(detector).__name__} {'does not use' if has_infrared else 'needs'} infrared=")
    if not isinstance(detector, InfraredDust):
        return _with_parameters(detector, parameters), VisibleDust()
    size = None if detector.size == InfraredDust.size else detector.size
    visible = _with_parameters(VisibleDust(sensitivity=detector.sensitivity, size=size), parameters)
    shared = {name: value for name in ("sensitivity", "size") if (value := parameters.get(name)) is not None}
    return _with_parameters(detector, shared), visible


def _with_parameters(detector: D, parameters: Mapping[str, Any]) -> D:
    known = [field.name for field in dataclasses.fields(detector)]
    for name in parameters:
        if name not in known:
            raise unknown(f"parameter of {type(detector).__name__}", name, known)
    return dataclasses.replace(detector, **parameters) if parameters else detector
