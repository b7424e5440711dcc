"""The scan and its infrared, from which a detector's tasks take matching tiles."""

import uuid
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task
from scipy import ndimage

from scanmend.arrays import Floats, Pixels
from scanmend.engine import parts, rasters
from scanmend.engine.rasters import CHUNK, Raster
from scanmend.engine.sources import ChunkedArray
from scanmend.errors import InputError
from scanmend.graphs.plan import inputs
from scanmend.rect import Rect
from scanmend.stages.detect.detector import Tile
from scanmend.stages.detect.tones import ToneCurve
from scanmend.stages.detect.views import cell_sums

SAMPLE, SAMPLES_ACROSS = 384, 5


class ScanReader:
    """It reads a scan for a detector: in samples, reduced as a whole, and tile by tile."""

    def __init__(self, scan: Any, infrared: Any) -> None:
        pixels = inputs.as_picture(scan, "image")
        attrs = inputs.attrs_of(scan)
        self.name = inputs.describe(scan, "image")
        self.is_turned = attrs.get("orientation", 1) != 1
        self.scan = ChunkedArray(pixels)
        self.shape = pixels.shape[:2]
        self.infrared = (
            None if infrared is None else ChunkedArray(inputs.as_picture(inputs.aligned(infrared, scan), "infrared"))
        )
        self.arrays = [each.array for each in (self.scan, self.infrared) if each]
        height, width = self.arrays[-1].shape[:2]
        if not Rect(0, 0, height, width).is_proportional_to(Rect.of(self.shape)):
            raise InputError(
                f"{inputs.describe(infrared, 'infrared')} is {width}x{height} pixels (width x height), which is "
                f"another shape than the {self.shape[1]}x{self.shape[0]} of {self.name}"
            )
        model = attrs.get("model")
        channels = pixels.shape[2]
        count = {"grey": 1, "lab": 1, "ycbcr": 1, "rgb": 3, "cmyk": 4}.get(str(model), 1 if channels < 3 else 3)
        alpha = attrs.get("alpha_channel") if infrared is None and inputs.kept_channels(attrs, channels) else None
        self.tones = ToneCurve(min(count, channels), model == "cmyk", alpha)

    def sample(self) -> list[Tile]:
        """Read some squares spread over the scan, and fit the tone curve to them. It must be the same in every tile."""
        sampled = self._sample()
        self.tones = self.tones.fitted([pixels for pixels, *_ in sampled], self.scan.array.dtype)
        return [_tile(self.tones, *sample) for sample in sampled]

    @property
    def token(self) -> str:
        return tokenize([array.name for array in self.arrays], self.tones)

    def take(self, rect: Rect) -> Task:
        """Make a task that gives a rectangle of the scan as a tile."""
        return Task(None, _tile, DataNode(None, self.tones), self.scan.take(rect), self._infrared(rect), rect)

    def reduced(self, factor: int) -> Tile:
        """Read the whole scan, and give it reduced. One task reads a block, a chunk at a time."""
        name = f"reduce-{uuid.uuid4().hex}"
        whole = Rect.of(self.shape)
        side = max(parts.block_side(self.shape), CHUNK) if self.scan.stored else CHUNK
        blocks = parts.cut(whole, (side, side))
        tones = DataNode(None, self.tones)
        tasks = [
            Task((name, i), _cell_sums, tones, self.scan.raster(block), block, factor) for i, block in enumerate(blocks)
        ]
        sums = np.zeros((*whole.reduced(factor).shape, min(self.tones.colours, 3) + 1), np.float32)
        for block, found in zip(blocks, rasters.compute(self.scan.array, tasks), strict=True):
            sums[block.reduced(factor).slices] += found
        return Tile(sums[..., :-1] / np.maximum(sums[..., -1:], np.float32(1e-9)), sums[..., -1] > 0)

    def _sample(self) -> list[tuple[Pixels, Floats | None, Rect]]:
        name = f"sample-{tokenize([array.name for array in self.arrays])}"
        rects = Rect.of(self.shape).samples(SAMPLE, SAMPLES_ACROSS)
        tasks = [Task((name, i), _listed, self.scan.take(rect), self._infrared(rect)) for i, rect in enumerate(rects)]
        found = rasters.compute(self.arrays[0], tasks, self.arrays[1:])
        return [(pixels, infrared, rect) for (pixels, infrared), rect in zip(found, rects, strict=True)]

    def _infrared(self, rect: Rect) -> Task | None:
        if not self.infrared:
            return None
        shape = self.infrared.array.shape[:2]
        zoom = shape[0] / self.shape[0], shape[1] / self.shape[1]
        there = Rect(*(int(edge * zoom[i % 2]) for i, edge in enumerate(rect))).grown(2) & Rect.of(shape)
        origin = [(rect[axis] + 0.5) * zoom[axis] - 0.5 - there[axis] for axis in (0, 1)]
        return Task(None, _resampled, self.infrared.take(there), zoom, tuple(origin), rect.shape)


def _listed(pixels: Pixels, infrared: Floats | None) -> tuple[Pixels, Floats | None]:
    return pixels.copy(), infrared  # a view would keep its whole chunk alive


def _tile(tones: ToneCurve, pixels: Pixels, infrared: Floats | None, rect: Rect) -> Tile:
    return Tile(tones.image(pixels), tones.visible(pixels), infrared, (rect.top, rect.left))


def _cell_sums(tones: ToneCurve, raster: Raster, block: Rect, factor: int) -> Floats:
    """For each cell that a block touches, sum its visible pixels there. A last channel counts them."""
    cells = block.reduced(factor)
    sums = np.zeros((*cells.shape, min(tones.colours, 3) + 1), np.float32)
    for chunk in parts.cut(block, (CHUNK, CHUNK)):
        pixels = raster.read(chunk)
        place = chunk.reduced(factor).within(cells)
        offset = (chunk.top % factor, chunk.left % factor)
        sums[place] += cell_sums(np.ascontiguousarray(tones.image(pixels)), tones.visible(pixels), offset, factor)
    return sums


def _resampled(plane: Pixels, zoom: tuple[float, ...], origin: tuple[float, ...], shape: tuple[int, ...]) -> Floats:
    values = np.nan_to_num(plane[..., 0].astype(np.float32), nan=0, posinf=0, neginf=0)
    if zoom == (1, 1):
        return values[int(origin[0]) :, int(origin[1]) :][: shape[0], : shape[1]]
    return np.asarray(ndimage.affine_transform(values, np.diag(zoom), origin, shape, order=1, mode="nearest"))
