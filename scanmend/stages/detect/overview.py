"""What is known of a scan from looking at all of it, reduced, and how that is carried to its full resolution."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from scanmend.arrays import Floats
from scanmend.rect import Rect
from scanmend.stages.detect.detector import RANGE, ParallelMap
from scanmend.stages.detect.marks import LIKELY, NEVER, caution_for, wider_than, with_hysteresis
from scanmend.stages.detect.views import View
from scanmend.stages.numerics.filters import block_means, blur
from scanmend.stages.numerics.jit import kernel

# The sizes of the views are the sides of squares with as many pixels.
WHOLE = 512
NATIVE = 1100  # a scan up to this size is its own middle scale
MIDDLE, LARGEST_MIDDLE = 900, 1536  # only a very large scan can spare the time for the second
LOSS, SMALLEST_LOSS = 1 / 8, 32  # a wide loss is wider than this share of the scan's side, and than so many pixels
THRESHOLD = 4.0  # for the large model's log-odds
ALLOWANCE = 4.0  # by which the rest of a mark may fall short of that
UNSEEN = 0.5  # log-odds more that the small network needs where the large model cannot confirm its marks
RIM = 3.0  # a pixel is beside a mark, and not in it, if its log-odds are so much lower
LOWEST_ON_NEGATIVES = -1.5  # the least prior on a colour negative that is not inverted
FAINT = 0.03  # contrast that is too low to say where a mark ends
MARGINS = ((7, 1), (13, 3))  # marks of these widths get these margins, in pixels of the middle scale
REACH = sum(MARGINS[-1])
LOGIT_STEP, TONE_STEP = 1 / 8, 1 / 127


class Plane(NamedTuple):
    """A map of the scan reduced `factor` times. It is kept in 8 bits, since it travels with the graph."""

    values: NDArray[np.int8]
    step: float
    factor: int

    @classmethod
    def of(cls, values: Floats, step: float, factor: int) -> "Plane":
        return cls(np.rint(values / step).clip(-127, 127).astype(np.int8), step, factor)

    def over(self, rect: Rect, change: Callable[[NDArray[np.int8]], NDArray[np.int8]] | None = None) -> Floats:
        """Interpolate it in a rectangle of the scan, perhaps after a filter that reaches no farther than `REACH`."""
        small = rect.reduced(self.factor).grown(1 + (REACH if change else 0)) & Rect.of(self.values.shape)
        values = change(self.values[small.slices]) if change else self.values[small.slices]
        top, left = ((rect[axis] + 0.5) / self.factor - 0.5 - small[axis] for axis in (0, 1))
        return _interpolated(values * np.float32(self.step), top, left, 1 / self.factor, *rect.shape)


class Overview(NamedTuple):
    """What the search of each tile knows of the whole scan."""

    logits: Plane  # of damage
    prior: Plane  # to add to the small network's log-odds
    ground: Plane | None  # the brightness that the picture would have without the marks; only for a reduced scan
    contrast: Plane | None  # the most by which the picture nearby differs from that
    barred: Plane | None  # 1 on the marks that are too wide, if there are any
    losses: list[Rect]  # in the scan's pixels

    def logits_in(self, rect: Rect, grey: Floats) -> Floats:
        """Give the log-odds in a rectangle of the scan, whose brightness is `grey`.

        A thin crack's mark is too wide when enlarged, so its rim stays only where the scan differs from the ground.
        A wide mark has a soft or stained rim, which would tint its fill, so it is widened instead.
        """
        logits = self.logits.over(rect)
        if logits.max() <= -RANGE:
            return logits
        if self.ground and self.contrast:
            change = np.abs(blur(grey, min(self.logits.factor / 4, 8)) - self.ground.over(rect))
            logits += NEVER * np.maximum(1 - 4 * change / self.contrast.over(rect), 0)
        return np.asarray(np.maximum(logits, self.logits.over(rect, _wide_marks)))


def _wide_marks(logits: NDArray[np.int8]) -> NDArray[np.int8]:
    """Keep only the wide marks, each with a margin that grows with its width."""
    opened = (
        ndimage.maximum_filter(ndimage.minimum_filter(logits, width), width + 2 * margin) for width, margin in MARGINS
    )
    return np.asarray(np.maximum(*opened))


def middle_factor(shape: tuple[int, ...]) -> int:
    """Give the factor that reduces a scan to the middle scale."""
    side = math.sqrt(shape[0] * shape[1])
    return 1 if side <= NATIVE else max(min(math.ceil(side / MIDDLE), 8), math.ceil(side / LARGEST_MIDDLE))


def look(image: Floats, factor: int, examine: Callable[[Floats], Floats], parallel: ParallelMap) -> list[Floats]:
    """Examine a scan at the middle scale and resized to `WHOLE`. Give its damage, brightness and prior."""
    zoom = min(WHOLE / math.sqrt(image.shape[0] * image.shape[1]), 2)
    views = [View.of(image, each) for each in ([1] if 0.8 < zoom < 1.25 else [1, zoom])]
    results = iter(parallel(examine, [tile for view in views for tile in view.tiles()]))
    seen = [view.joined([next(results) for _ in view.rects], image.shape) for view in views]
    damage, bright, prior_at_this_scale, prior_for_finer = seen[0]
    whole_damage, whole_bright, *_ = seen[-1]
    logits = np.maximum(damage, whole_damage - _beside_marks(damage) if zoom < 0.8 else whole_damage)
    caution = caution_for([logits])
    prior = prior_at_this_scale - caution if factor == 1 else prior_for_finer - UNSEEN
    if is_colour_negative(image):  # the encoder knows positives, and takes the dust on a negative for a pattern
        prior = np.maximum(prior, np.float32(LOWEST_ON_NEGATIVES))
    return [logits - THRESHOLD - caution, np.where(damage > whole_damage, bright, whole_bright), prior]


def is_colour_negative(image: Floats) -> bool:
    """Tell whether nearly all of a picture has the orange cast of a colour negative's base, and none is black."""
    if image.shape[2] < 3:
        return False
    red, green, blue = np.moveaxis(image[::4, ::4], 2, 0)
    is_orange = green.mean() < 0.75 * red.mean() and 0.35 * red.mean() < blue.mean() < 0.7 * red.mean()
    return bool(is_orange and np.mean(blue < red) > 0.9 and np.mean(red < 0.1) < 0.02)


def _beside_marks(logits: Floats) -> Floats:
    """Measure how far each pixel falls below a mark next to it. A finer view knows best where such a mark ends."""
    nearby = ndimage.maximum_filter(logits, 5)
    return np.asarray(np.where(nearby > LIKELY, np.maximum(nearby - logits - RIM, 0), 0), np.float32)


def summarize(
    logits: Floats, prior: Floats, grey: Floats, shape: tuple[int, ...], factor: int, size: int | None
) -> Overview:
    """Follow each mark to its end, and set aside those that are wider than `size`, or else than a wide loss."""
    logits = with_hysteresis(logits, ALLOWANCE)
    marked = blur((logits > -1).astype(np.float32), 1) > 0.5
    barred = wider_than(marked, max(LOSS * math.sqrt(shape[0] * shape[1]), SMALLEST_LOSS, size or 0) / factor)
    boxes = ndimage.find_objects(ndimage.label(barred)[0]) if barred.any() else []
    losses = [Rect(y.start, x.start, y.stop, x.stop).scaled(factor) & Rect.of(shape) for y, x in boxes]
    if size is not None:
        barred |= wider_than(marked, size / factor)
    logits[barred] = NEVER
    ground, contrast = _ground(logits, grey) if factor > 1 else (None, None)
    return Overview(
        logits=Plane.of(logits, LOGIT_STEP, factor),
        prior=Plane.of(block_means(np.ascontiguousarray(prior)[..., None], 4)[..., 0], LOGIT_STEP, 4 * factor),
        ground=None if ground is None else Plane.of(ground, TONE_STEP, factor),
        contrast=None if contrast is None else Plane.of(contrast, TONE_STEP, factor),
        barred=Plane.of(barred.astype(np.float32), 1, factor) if barred.any() else None,
        losses=losses,
    )


def _ground(logits: Floats, grey: Floats) -> tuple[Floats, Floats]:
    """Continue the brightness into the marks, and measure how far the picture is from it."""
    known = (logits < -1).astype(np.float32)
    sums = np.dstack([grey * known, known])
    wide = blur(block_means(sums, 4), 2).repeat(4, axis=0).repeat(4, axis=1)[: len(grey), : grey.shape[1]]
    sums = blur(sums, 1.5) + 0.02 * wide
    ground = sums[..., 0] / (sums[..., 1] + 1e-9)
    return ground, np.maximum(ndimage.maximum_filter(np.abs(grey - ground), 5), FAINT)


@kernel
def _interpolated(plane: Floats, top: float, left: float, step: float, height: int, width: int) -> Floats:
    """Sample a plane linearly on a regular grid. Its borders repeat their last pixel."""
    result = np.empty((height, width), np.float32)
    line = np.empty(plane.shape[1] + 1, np.float32)
    columns = np.empty(width, np.uint32)
    shares = np.empty(width, np.float32)
    for x in range(width):
        place = min(max(left + x * step, 0), plane.shape[1] - 1)
        columns[x] = int(place)
        shares[x] = place - int(place)
    for y in range(height):
        place = min(max(top + y * step, 0), len(plane) - 1)
        above, below = plane[int(place)], plane[min(int(place) + 1, len(plane) - 1)]
        share = np.float32(place % 1)
        for u in range(len(above)):
            line[u] = above[u] + share * (below[u] - above[u])
        line[-1] = line[-2]
        for x in range(width):
            result[y, x] = line[columns[x]] + shares[x] * (line[columns[x] + 1] - line[columns[x]])
    return result
