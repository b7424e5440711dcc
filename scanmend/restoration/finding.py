"""The second step of a restoration finds the damage, by detecting it or by taking the masks that were given."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from scanmend import stages
from scanmend.arrays import Pixels
from scanmend.engine.elementwise import elementwise
from scanmend.graphs.detection.detect import detect_with
from scanmend.graphs.plan.inputs import as_mask
from scanmend.restoration.exact_mask import save_masks
from scanmend.restoration.opening import OpenedFrame, OpenedScan, open_files
from scanmend.restoration.request import Request, Search
from scanmend.stages.detect import network
from scanmend.stages.detect.detector import Detector


class FoundDamage(NamedTuple):
    """This holds the mask of each frame, and the detector that made it, if any."""

    masks: list[xr.DataArray]
    detectors: list[Detector | None]
    file: Path | None = None  # which holds the masks, if they were saved


def find_damage(opened: OpenedScan, search: Search | None, *, save_beside: Path | None = None) -> FoundDamage:
    """Find the damage of each frame, outside its protected area. Without a `search`, the given masks mark it.

    The masks are lazy, and a detector runs whenever they are read. With `save_beside` they are computed once, saved
    under a name beside that path, and read from there.
    """
    found = [_detected(frame, search) if search else (_given(frame), None) for frame in opened.frames]
    masks = [mask for mask, _ in found]
    detectors = [detector for _, detector in found]
    if save_beside is None:
        return FoundDamage(masks, detectors)
    masks, file = save_masks(opened.stack, masks, save_beside, soft=opened.soft_mask)
    network.release()
    return FoundDamage(masks, detectors, file)


def scan_and_mask(request: Request) -> tuple[xr.DataArray, xr.DataArray]:
    """Open one picture with its lazy mask. Of a file with several, the request must choose a page."""
    opened = open_files(request, single=True)
    return opened.frames[0].scan, find_damage(opened, request.search()).masks[0]


def _detected(frame: OpenedFrame, search: Search) -> tuple[xr.DataArray, Detector]:
    detection = search.detection
    given = {name: value for name in ("sensitivity", "size") if (value := getattr(detection, name)) is not None}
    visible = stages.VisibleDust(**given, polarity=detection.polarity or "both", model=search.model)
    first = visible if frame.infrared is None else stages.InfraredDust(**given)
    return detect_with(frame.scan, first, visible, infrared=frame.infrared, grow=search.grow, protect=frame.protect)


def _given(frame: OpenedFrame) -> xr.DataArray:
    assert frame.mask is not None, "a request without a search has masks"
    if frame.protect is None:
        return frame.mask
    damage = as_mask(frame.mask, "mask", frame.scan, frame.scan.shape)
    protected = as_mask(frame.protect, "protection mask", frame.scan, frame.scan.shape)
    return frame.mask.copy(data=elementwise(_unless, damage, protected))


def _unless(damage: Pixels, protected: Pixels) -> Pixels:
    return np.asarray(damage * ~protected)
