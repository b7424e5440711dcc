"""These functions bring a mask to its scan's size: they put a cropped layer in its place, and scale a small copy up."""

import struct
from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from scanmend.arrays import Pixels
from scanmend.dilation import grown
from scanmend.engine.rasters import Raster
from scanmend.errors import warn
from scanmend.io.metadata import exif
from scanmend.io.metadata.picture import Attrs, blob, blobs_in
from scanmend.io.storage.location import Location
from scanmend.rect import Rect

Shape = tuple[int, int]
X_POSITION, Y_POSITION = 286, 287


class Place(NamedTuple):
    """This is the position of a cropped layer, with the size of its canvas if the file says."""

    top: int
    left: int
    canvas: Shape | None = None


class Grown(Raster):
    """This raster is a mask dilated by a disc."""

    def __init__(self, inner: Raster, radius: int) -> None:
        self.inner = inner
        self.radius = radius
        self.token = tokenize(inner.token, radius)
        self.shape = inner.shape
        self.dtype = inner.dtype
        self.paths = inner.paths

    def read(self, rect: Rect) -> Pixels:
        wider = rect.grown(self.radius) & Rect.of(self.shape)
        return grown(self.inner.read(wider), self.radius)[rect.within(wider)]


class OnCanvas(Raster):
    """This raster places another on a canvas, which has the value `outside` everywhere else."""

    def __init__(self, inner: Raster, top: int, left: int, canvas: Shape, outside: float = 0) -> None:
        self.inner = inner
        self.outside = outside
        self.dtype = inner.dtype
        self.paths = inner.paths
        self.rect = Rect(top, left, top + inner.shape[0], left + inner.shape[1])
        self.shape = canvas + inner.shape[2:]
        self.token = tokenize(inner.token, top, left, canvas, outside)

    def read(self, rect: Rect) -> Pixels:
        result = np.full(rect.shape + self.shape[2:], self.outside, self.dtype)
        if (both := rect & self.rect).area:
            rows, columns = both.within(self.rect)
            result[both.within(rect)] = self.inner.read(Rect(rows.start, columns.start, rows.stop, columns.stop))
        return result


class Enlarged(Raster):
    """This raster scales another up by nearest-neighbour sampling."""

    def __init__(self, inner: Raster, shape: Shape) -> None:
        self.inner = inner
        self.shape = shape
        self.dtype = inner.dtype
        self.paths = inner.paths
        self.token = tokenize("enlarged", inner.token, shape)

    def read(self, rect: Rect) -> Pixels:
        ys, xs = (
            (2 * np.arange(rect[axis], rect[axis + 2]) + 1) * self.inner.shape[axis] // (2 * self.shape[axis])
            for axis in (0, 1)
        )
        block = self.inner.read(Rect(int(ys[0]), int(xs[0]), int(ys[-1]) + 1, int(xs[-1]) + 1))
        return np.asarray(block[ys - ys[0]][:, xs - xs[0]])


def place_of(attrs: Attrs) -> Place | None:
    """Read a layer's position from ImageMagick's caNv chunk, PNG's oFFs chunk, or TIFF's position tags."""
    chunks = {chunk[:4]: chunk[4:] for name in ("png_chunks", "png_other_chunks") for chunk in blobs_in(attrs, name)}
    if len(chunks.get(b"caNv", b"")) == 16:
        width, height, left, top = struct.unpack(">IIii", chunks[b"caNv"])
        return Place(top, left, (height, width) if height and width else None)
    if len(offsets := chunks.get(b"oFFs", b"")) == 9 and offsets[8] == 0:
        return Place(*struct.unpack(">ii", offsets[:8])[::-1])
    directory = exif.parse(blob(attrs, "exif"))
    left, top = exif.number(directory, X_POSITION), exif.number(directory, Y_POSITION)
    across, down, _ = attrs.get("resolution", (1, 1, "none"))
    return None if left is None and top is None else Place(round((top or 0) * down), round((left or 0) * across))


def usable(place: Place | None, own: Shape, wanted: Shape | None) -> Place | None:
    """Return the place with its canvas filled in, or None if it does not apply to a scan of the shape `wanted`.

    An offset means nothing if the mask is as large as the scan, as when both were cropped alike.
    """
    if place is None or wanted is None or own == wanted:
        return None
    if place.canvas:
        return place if place.canvas == wanted or is_smaller_copy(place.canvas, wanted) else None
    outside = not (Rect(place.top, place.left, place.top + own[0], place.left + own[1]) & Rect.of(wanted)).area
    return None if outside or (place[:2] == (0, 0) and is_smaller_copy(own, wanted)) else place._replace(canvas=wanted)


def is_smaller_copy(own: Shape, wanted: Shape) -> bool:
    """Return whether `own` is `wanted` scaled down and rounded. Under 5% smaller is more likely a crop."""
    down, across = own[0] / wanted[0], own[1] / wanted[1]
    return max(down, across) <= 0.95 and abs(down - across) <= min(1 / wanted[0] + 1 / wanted[1], 0.02 * down)


def fitted(path: Location, mask: Raster, place: Place | None, wanted: Shape | None) -> Raster:
    """Place and enlarge a mask to the shape `wanted`. One that does not fit is left alone, and refused when used."""
    if place and place.canvas:
        mask = OnCanvas(mask, place.top, place.left, place.canvas)
    if wanted and is_smaller_copy((mask.shape[0], mask.shape[1]), wanted):
        warn(
            f"the mask {path} is {mask.shape[1]}x{mask.shape[0]} pixels, so it is scaled up to {wanted[1]}x{wanted[0]}"
        )
        mask = Enlarged(mask, wanted)
    return mask
