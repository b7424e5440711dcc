"""This module applies EXIF orientation. Scans and masks are opened as displayed, and saved as they were stored."""

import numpy as np
from dask.base import tokenize

from scanmend.arrays import Pixels
from scanmend.engine.rasters import Raster
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import Attrs, blob
from scanmend.rect import Rect

# To display: swap the axes, then flip y, then flip x.
STEPS = {2: (0, 0, 1), 3: (0, 1, 1), 4: (0, 1, 0), 5: (1, 0, 0), 6: (1, 0, 1), 7: (1, 1, 1), 8: (1, 1, 0)}


class Turned(Raster):
    def __init__(self, inner: Raster, orientation: int) -> None:
        self.inner = inner
        self.steps = STEPS[orientation]
        self.shape = (*inner.shape[1::-1], inner.shape[2]) if self.steps[0] else inner.shape
        self.dtype = inner.dtype
        self.paths = inner.paths
        self.token = tokenize(inner.token, orientation)

    def read(self, rect: Rect) -> Pixels:
        (swap, flip_y, flip_x) = self.steps
        (height, width) = self.shape[:2]
        top, bottom = (height - rect.bottom, height - rect.top) if flip_y else (rect.top, rect.bottom)
        left, right = (width - rect.right, width - rect.left) if flip_x else (rect.left, rect.right)
        block = (
            self.inner.read(Rect(left, top, right, bottom)).swapaxes(0, 1)
            if swap
            else self.inner.read(Rect(top, left, bottom, right))
        )
        return np.ascontiguousarray(block[:: 1 - 2 * flip_y, :: 1 - 2 * flip_x])


def orientation_of(attrs: Attrs) -> int:
    return int(exif.number(exif.parse(blob(attrs, "exif")), exif.ORIENTATION) or 1)


def without_orientation(data: bytes) -> bytes:
    """Reset the orientation in EXIF data, for pixels that their decoder has already turned."""
    directory = exif.parse(data)
    if exif.number(directory, exif.ORIENTATION) in (None, 1):
        return data
    return exif.build(directory | {exif.ORIENTATION: exif.Entry(3, b"\1\0")})


def as_displayed(raster: Raster, attrs: Attrs) -> Raster:
    orientation = orientation_of(attrs)
    return Turned(raster, orientation) if orientation in STEPS else raster


def as_stored(raster: Raster, attrs: Attrs) -> Raster:
    orientation = orientation_of(attrs)
    return Turned(raster, {6: 8, 8: 6}.get(orientation, orientation)) if orientation in STEPS else raster
