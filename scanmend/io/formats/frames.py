"""Every animation is read in one way: its frames are decoded once, in order, each as it is shown."""

import itertools
from collections.abc import Iterable

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.errors import warn
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array


def chosen_frames(path: Location, frames: Iterable[Pixels], chosen: range) -> list[Raster]:
    """Return the `chosen` ones of an animation's frames. None is decoded after the last of them."""
    rasters = [from_array(path, frame) for frame in itertools.islice(frames, chosen.start, chosen.stop)]
    if len(rasters) < len(chosen):
        raise ValueError("it has fewer frames than it claims")
    if len(rasters) > 1:
        warn(f"{path}: the timing of its animation is not kept")
    return rasters
