"""This module reads the scan, its masks and its references inside a task, at any reduction."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scanmend.arrays import Pixels, marked
from scanmend.engine.rasters import Raster
from scanmend.graphs.plan.inputs import Settings
from scanmend.graphs.plan.reference_plan import Area, CropRequest
from scanmend.graphs.plan.references import ReferenceFormat
from scanmend.graphs.tasks.given import GivenRaster
from scanmend.rect import Rect
from scanmend.stages.prepare.damaged import DamagedRegion, sampled
from scanmend.stages.prepare.region import Region, reduced
from scanmend.stages.prepare.values import opacity_of
from scanmend.stages.reference.crop import Crop
from scanmend.stages.reference.tone import shared


class InputRasters(NamedTuple):
    """These are all the pictures of a restoration.

    In a task, each raster may hold only the areas that the task asked for.
    """

    settings: Settings
    shape: tuple[int, int]
    scan: Raster
    mask: Raster
    exclude: Raster | None
    guide: Raster | None
    donor: Raster | None
    layers: Sequence[GivenRaster] = ()

    def scan_view(self, rect: Rect) -> "ScanView":
        return ScanView(self, rect & Rect.of(self.shape))

    def view(self, area: Area) -> "ScanView | ReferenceView":
        if area.format is None:
            return self.scan_view(area.rect)
        return ReferenceView(getattr(self, area.role), area.format, area.rect)

    def crop(self, request: CropRequest) -> Crop:
        return self.view(request.area).crop(*request.sample)


class ScanView(NamedTuple):
    """This view reads the scan with its masks, within `limits`."""

    rasters: InputRasters
    limits: Rect

    @property
    def shape(self) -> tuple[int, int]:
        return self.rasters.shape

    def read(self, rect: Rect, scale: int) -> Region:
        """Read a rectangle of the scan that is reduced `scale` times."""
        if scale == 1:
            return self._read(rect)
        return reduced(self._read, rect, scale, self.limits, len(self.rasters.settings.colours))

    def crop(self, rect: Rect, scale: int) -> Crop:
        """Read a rectangle as a crop, in which the pixels that may be copied are valid."""
        region = self.read(rect, scale)
        values = np.where(region.source[..., None], region.colours, 0).astype(np.float32)
        return Crop(values, region.source, rect, scale)

    def read_damaged(self, rect: Rect, scale: int) -> DamagedRegion:
        """Read as `read` does, but with the values under the mask."""
        if scale > 1:
            channels = len(self.rasters.settings.colours)
            return sampled(functools.partial(self.read_damaged, scale=1), rect, scale, self.limits, channels)
        unmasked = self._with_mask(rect, np.zeros(rect.shape, bool))
        return DamagedRegion(unmasked.colours, self.rasters.mask.read(rect), ~unmasked.source)

    def _read(self, rect: Rect) -> Region:
        return self._with_mask(rect, self.rasters.mask.read(rect))

    def _with_mask(self, rect: Rect, mask: Pixels) -> Region:
        settings = self.rasters.settings
        pixels = self.rasters.scan.read(rect)
        wanted = list(settings.colours)
        colours = pixels.copy() if len(wanted) == pixels.shape[2] else np.ascontiguousarray(pixels[..., wanted])
        unknown = marked(mask)
        if settings.alpha is not None:
            unknown |= pixels[..., settings.alpha] == 0
        if colours.dtype.kind == "f" and not (finite := np.isfinite(colours)).all():
            unknown |= ~finite.all(axis=2)
        source = ~unknown
        if self.rasters.exclude is not None:
            source &= ~marked(self.rasters.exclude.read(rect))
            unknown = ~source if settings.hide_excluded else unknown
        return Region(marked(colours) if colours.dtype == bool else colours, mask, unknown, source)


class ReferenceView(NamedTuple):
    """This view reads a guide or a donor in the scan's channels and range of values, within `limits`."""

    raster: Raster
    format: ReferenceFormat
    limits: Rect

    @property
    def shape(self) -> tuple[int, int]:
        return self.format.shape

    def crop(self, rect: Rect, scale: int) -> Crop:
        """Read a rectangle as a crop. A pixel that is mostly transparent, or not a number, is not valid."""
        region = self._read(rect) if scale == 1 else reduced(self._read, rect, scale, self.limits, self.format.channels)
        return Crop(region.colours.astype(np.float32, copy=False), region.source, rect, scale)

    def _read(self, rect: Rect) -> Region:
        _, wanted, alpha, channels, gain = self.format
        pixels = self.raster.read(rect)
        pixels = marked(pixels) if pixels.dtype == bool else pixels
        colours = pixels[..., list(wanted)].astype(np.float32)
        valid = np.asarray(np.isfinite(colours).all(axis=2))
        if alpha is not None:
            valid &= opacity_of(pixels[..., alpha]) >= 0.5
        colours[~valid] = 0
        return Region(np.ascontiguousarray(shared(colours, channels) * np.float32(gain)), ~valid, ~valid, valid)
