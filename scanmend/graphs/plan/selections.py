"""An unnamed extra channel is a saved selection or a band of the picture. Only the undamaged pixels may say which."""

import uuid
from typing import Any

import numpy as np
from dask.task_spec import Task

from scanmend.arrays import Pixels, is_selection, marked
from scanmend.engine import rasters
from scanmend.engine.sources import ChunkedArray
from scanmend.graphs.plan.inputs import Inputs, attrs_of
from scanmend.rect import Rect


def with_settled_channels(scan: Any, values: Pixels) -> Any:
    """Judge a scan's guessed channels again, by the undamaged `values` in its `sampled_rects`, and return the scan.

    A channel is left alone if the user has since taken it out of `kept_channels`, or put it in.
    """
    attrs = dict(attrs_of(scan))
    guessed = attrs.pop("guessed_channels")
    kept = set(attrs.get("kept_channels", ()))
    unchanged = (kept & set(guessed.get("selections", ()))) | (set(guessed.get("bands", ())) - kept)
    channels = sorted(channel for channel in unchanged if 0 < channel < values.shape[1])
    kept = (kept - unchanged) | {channel for channel in channels if is_selection(values[:, channel], attrs)}
    attrs.pop("kept_channels", None)
    return scan.drop_attrs(deep=False).assign_attrs(attrs | ({"kept_channels": sorted(kept)} if kept else {}))


def sampled_rects(whole: Rect) -> list[Rect]:
    return whole.samples(256, 4)


def undamaged_samples(given: Inputs) -> Pixels:
    name = f"undamaged-{uuid.uuid4().hex}"
    scan = ChunkedArray(given.scan)
    mask = ChunkedArray(given.mask)
    rects = sampled_rects(Rect.of(given.scan.shape))
    tasks = [Task((name, number), _undamaged, scan.take(rect), mask.take(rect)) for number, rect in enumerate(rects)]
    return np.concatenate(rasters.compute(given.scan, tasks, [given.mask]))


def _undamaged(pixels: Pixels, mask: Pixels) -> Pixels:
    return pixels[~marked(mask)]
