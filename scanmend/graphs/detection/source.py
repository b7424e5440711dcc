"""The scan and its infrared, from which a detector's tasks take matching tiles."""

from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task
from scipy import ndimage

from scanmend.arrays import Floats, Pixels
from scanmend.engine import rasters
from scanmend.engine.rasters import CHUNK, Raster
from scanmend.engine.sources import ChunkedArray
from scanmend.errors import InputError
from scanmend.graphs.plan import inputs
from scanmend.rect import Rect
from scanmend.stages.detect.detector import Tile
from scanmend.stages.detect.tones import ToneCurve
from scanmend.stages.numerics.filters import block_means

SAMPLE, SAMPLES_ACROSS = 384, 5


class Source:
    """Making one reads the `samples`, which decide what must be the same in every tile."""

    def __init__(self, scan: Any, infrared: Any) -> None:
        pixels, attrs = inputs.as_picture(scan, "image"), inputs.attrs_of(scan)
        self.scan, self.shape = ChunkedArray(pixels), pixels.shape[:2]
        self.infrared = (
            None if infrared is None else ChunkedArray(inputs.as_picture(inputs.aligned(infrared, scan), "infrared"))
        )
        self.arrays = [each.array for each in (self.scan, self.infrared) if each]
        height, width = self.arrays[-1].shape[:2]
        if not Rect(0, 0, height, width).is_proportional_to(Rect.of(self.shape)):
            raise InputError(
                f"{inputs.describe(infrared, 'infrared')} is {width}x{height} pixels (width x height), which is "
                f"another shape than the {self.shape[1]}x{self.shape[0]} of {inputs.describe(scan, 'image')}"
            )
        model, channels = attrs.get("model"), pixels.shape[2]
        count = {"grey": 1, "lab": 1, "ycbcr": 1, "rgb": 3, "cmyk": 4}.get(str(model), 1 if channels < 3 else 3)
        alpha = attrs.get("alpha_channel") if infrared is None and inputs.kept_channels(attrs, channels) else None
        sampled = self._sample()
        self.tones = ToneCurve(min(count, channels), model == "cmyk", alpha).fitted(
            [s[0] for s in sampled], pixels.dtype
        )
        self.samples = [_tile(self.tones, *sample) for sample in sampled]

    @property
    def token(self) -> str:
        return tokenize([array.name for array in self.arrays], self.tones)

    def take(self, rect: Rect, scale: int) -> Task:
        """A task that gives a rectangle of the scan reduced `scale` times."""
        if scale == 1:
            return Task(None, _tile, DataNode(None, self.tones), self.scan.take(rect), self._infrared(rect), rect)
        full = rect.scaled(scale) & Rect.of(self.shape)
        return Task(None, _reduced_tile, DataNode(None, self.tones), self.scan.raster(full), full, scale)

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


def _reduced_tile(tones: ToneCurve, raster: Raster, full: Rect, scale: int) -> Tile:
    """Read a chunk at a time, since the rectangle may be far larger than what is made of it."""
    rect = full.reduced(scale)
    image, share = np.empty((*rect.shape, min(tones.colours, 3)), np.float32), np.empty((*rect.shape, 1), np.float32)
    for _, chunk in full.tiles(CHUNK, CHUNK):
        pixels, at = raster.read(chunk & full), (chunk & full).reduced(scale).within(rect)
        visible = tones.visible(pixels)[..., None].astype(np.float32)
        image[at], share[at] = block_means(tones.image(pixels) * visible, scale), block_means(visible, scale)
    return Tile(image / np.maximum(share, np.float32(1e-6)), share[..., 0] > 0.5, None, (rect.top, rect.left))


def _resampled(plane: Pixels, zoom: tuple[float, ...], origin: tuple[float, ...], shape: tuple[int, ...]) -> Floats:
    values = np.nan_to_num(plane[..., 0].astype(np.float32), nan=0, posinf=0, neginf=0)
    if zoom == (1, 1):
        return values[int(origin[0]) :, int(origin[1]) :][: shape[0], : shape[1]]
    return np.asarray(ndimage.affine_transform(values, np.diag(zoom), origin, shape, order=1, mode="nearest"))
