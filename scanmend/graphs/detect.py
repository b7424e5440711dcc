"""Lifting a detector into a Dask graph: one task for each tile of a grid that has nothing to do with the chunks."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode, Task
from scipy import ndimage

from scanmend import rasters
from scanmend.arrays import Flags, Floats, Pixels, usual_white
from scanmend.discs import check_growth, grown
from scanmend.errors import InputError, warn
from scanmend.graphs import inputs
from scanmend.graphs.lift import Chunked
from scanmend.rect import Rect
from scanmend.stages import InfraredDust, VisibleDust
from scanmend.stages.detect.detector import Detector, Sight

TILE = 1024
SAMPLE, SAMPLES_ACROSS = 384, 5


def detect(scan: Any, detector: Detector | None = None, *, infrared: Any = None, grow: int = 0) -> xr.DataArray:
    """A lazy (y, x) mask of the dust, hairs and scratches in a scan.

    The detector is `stages.VisibleDust()`, or `stages.InfraredDust()` when there is `infrared`, which may have another
    size than the scan. `grow` widens the mask by so many pixels. This reads a sample of 4 megapixels at most.
    Save the mask and open it again before restoring with it, or it is computed twice.
    """
    if detector is None:
        detector = VisibleDust() if infrared is None else InfraredDust()
    if not isinstance(detector, Detector):
        raise InputError(f"the detector must be stages.VisibleDust() or stages.InfraredDust(), not {detector!r}")
    if isinstance(detector, InfraredDust) != (infrared is not None):
        raise InputError(f"{type(detector).__name__} {'needs' if infrared is None else 'does not use'} infrared=")
    check_growth(grow)
    source = _Source(scan, infrared)
    detector = _calibrated(detector, source, inputs.describe(scan, "image"))

    whole, name = Rect.of(source.shape), f"{type(detector).__name__}-{tokenize(source.token, detector, grow)}"
    chunks, tasks = da.core.normalize_chunks(TILE, source.shape), []
    for index, tile in rasters.blocks(chunks):
        rect = tile.grown(detector.context + grow) & whole
        tasks.append(Task((name, *index), _find, DataNode(None, detector), source.take(rect), tile.within(rect), grow))
    mask = da.Array(rasters.extend(source.graphs, {name: tasks}), name, chunks, meta=np.empty((0, 0), bool))
    return xr.DataArray(mask, dims=("y", "x"), name="mask")


@dataclass(frozen=True)
class _Reading:
    """How a scan's samples become brightness from 0 to 1."""

    colours: tuple[int, ...]
    inverted: bool
    alpha: int | None
    white: float | None  # None until a sample has shown it

    def sight(self, pixels: Pixels, infrared: Floats | None) -> Sight:
        image = pixels[..., self.colours].astype(np.float32)
        visible = np.isfinite(image).all(axis=2) & (self.alpha is None or pixels[..., self.alpha] > 0)
        image = np.nan_to_num(image / np.float32(self.white or 1), nan=0, posinf=0, neginf=0)
        return Sight(1 - image if self.inverted and self.white else image, np.asarray(visible), infrared)


class _Source:
    """The scan and its infrared, from which tasks take matching rectangles."""

    def __init__(self, scan: Any, infrared: Any) -> None:
        pixels, attrs = inputs.as_picture(scan, "image"), inputs.attrs_of(scan)
        self.scan, self.shape = Chunked(pixels), pixels.shape[:2]
        self.infrared = None if infrared is None else Chunked(inputs.as_picture(infrared, "infrared"))
        arrays = [each.array for each in (self.scan, self.infrared) if each]
        height, width = arrays[-1].shape[:2]
        if not Rect(0, 0, height, width).is_proportional_to(Rect.of(self.shape)):
            raise InputError(
                f"{inputs.describe(infrared, 'infrared')} is {width}x{height} pixels (width x height), which is "
                f"another shape than the {self.shape[1]}x{self.shape[0]} of {inputs.describe(scan, 'image')}"
            )
        model, channels = attrs.get("model"), pixels.shape[2]
        count = {"grey": 1, "lab": 1, "ycbcr": 1, "rgb": 3, "cmyk": 4}.get(str(model), 1 if channels < 3 else 3)
        alpha = attrs.get("alpha_channel") if infrared is None and inputs.kept_channels(attrs, channels) else None
        self.reading = _Reading(tuple(range(min(count, channels))), model == "cmyk", alpha, None)
        self.graphs, self.names = [array.dask for array in arrays], [array.name for array in arrays]

    @property
    def token(self) -> str:
        return tokenize(self.names, self.reading)

    def take(self, rect: Rect, key: Any = None) -> Task:
        infrared = None
        if self.infrared:
            shape = self.infrared.array.shape[:2]
            zoom = shape[0] / self.shape[0], shape[1] / self.shape[1]
            there = Rect(*(int(edge * zoom[i % 2]) for i, edge in enumerate(rect))).grown(2) & Rect.of(shape)
            origin = [(rect[axis] + 0.5) * zoom[axis] - 0.5 - there[axis] for axis in (0, 1)]
            infrared = Task(None, _resampled, self.infrared.take(there), zoom, tuple(origin), rect.shape)
        return Task(key, self.reading.sight, self.scan.take(rect), infrared)


def _calibrated(detector: Detector, source: _Source, described: str) -> Detector:
    """Let a sample settle what must be the same in every tile: the scan's white, and what the detector asks for."""
    array, reading, name = source.scan.array, source.reading, f"sample-{source.token}"
    rects = Rect.of(source.shape).samples(SAMPLE, SAMPLES_ACROSS)
    tasks = [source.take(rect, (name, index)) for index, rect in enumerate(rects)]
    joined = da.Array(
        rasters.extend(source.graphs, {}), array.name, array.chunks, meta=np.empty((0, 0, 0), array.dtype)
    )
    samples: list[Sight] = rasters.compute(joined, name, tasks)
    white = usual_white(max(float(sample.image.max()) for sample in samples), array.dtype)
    source.reading = _Reading(reading.colours, reading.inverted, reading.alpha, white)
    scaled = (s._replace(image=1 - s.image / white if reading.inverted else s.image / white) for s in samples)
    detector, doubt = detector.calibrated(list(scaled))
    if doubt:
        warn(f"{described}: {doubt}")
    return detector


def _resampled(plane: Pixels, zoom: tuple[float, ...], origin: tuple[float, ...], shape: tuple[int, ...]) -> Floats:
    values = np.nan_to_num(plane[..., 0].astype(np.float32), nan=0, posinf=0, neginf=0)
    if zoom == (1, 1):
        return values[int(origin[0]) :, int(origin[1]) :][: shape[0], : shape[1]]
    return np.asarray(ndimage.affine_transform(values, np.diag(zoom), origin, shape, order=1, mode="nearest"))


def _find(detector: Detector, sight: Sight, tile: tuple[slice, slice], grow: int) -> Flags:
    return np.ascontiguousarray(grown(detector.find(sight), grow)[tile])
