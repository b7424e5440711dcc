"""This stage takes the letters and the grain out of the clean picture around a stain."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.layer_type import LayerType
from scanmend.stages.numerics.filters import blur, dilate, masked_blur, mean_of_channels
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.stage import Stage
from scanmend.stages.stain.density import log_light, lower_mode
from scanmend.stages.window import Layers, Window

WIDEST_STROKE = 31  # pixels
DARKEST_STAIN = 1.0  # as a density; whatever is darker is ink, or lies beyond the sheet
UNEVENNESS = 0.1  # how far the density of a sheet of paper may stray from its median
SMOOTHING = 10  # the pixels over which the tone of the paper is averaged
PAGE = 0.8  # the share of the surroundings that must be of that one tone
ROUGHEST = 0.06  # the widest range of the density of most of a page, once its letters and its grain are taken out


@dataclass(frozen=True, kw_only=True)
class Background(Stage):
    """Find the smooth background of the clean picture, and its bare paper if it is a page.

    A morphological closing takes the letters out. If what remains has one tone nearly all around the hole, the picture
    is a page, and its background is the local mean of the bare paper alone. The background of any other picture is that
    picture, slightly blurred.

    It needs ``image``. It gives ``background``, which a geometry stage should then continue into the hole, and the
    flags ``paper``, of which none is set unless the picture is a page. In a thick hole it also runs at the finer
    scales, on the picture as the scale before left it.

    Examples
    --------
    >>> import numpy as np
    >>> from scanmend import Pipeline, stages
    >>> page = np.full((64, 64), 200, np.uint8)
    >>> page[::8] = 30
    >>> layers = Pipeline(stages.Background()).apply(page, np.pad(np.ones((8, 8)), 28))
    >>> round(float(layers.background[8, 8])), bool(layers.paper[8, 8]), bool(layers.paper[12, 8])
    (200, False, True)
    """

    needs = ("image",)
    gives = ("background", "paper")
    refines_coarse_fill = True

    def layer_type(self, name: str) -> LayerType:
        return LayerType(dtype=bool, channels=0, units="none") if name == "paper" else LayerType(outside="scan")

    def run(self, window: Window) -> Layers:
        image = window["image"]
        seen = np.ones_like(window.hole) if "coarse" in window else window.known
        paper = _bare_paper(image, seen, seen & dilate(window.hole, 32, 32))
        if not paper.any():
            return {"background": blur(image, 1), "paper": paper}
        background = masked_blur(image, paper, SMOOTHING)
        fill_roughly(background, blur(paper.astype(np.float32), SMOOTHING) < 0.01)
        return {"background": background, "paper": paper}


def _bare_paper(image: Floats, seen: Flags, near: Flags) -> Flags:
    """Flag the bare paper among the pixels that are `seen`, or nothing unless those `near` the hole are of a page."""
    if not near.any():
        return near
    light = blur(mean_of_channels(log_light(image)), 0.7)
    closed = ndimage.grey_closing(light, WIDEST_STROKE)
    sheet = near & (closed > np.quantile(closed[near], 0.7) - DARKEST_STAIN)
    even = abs(closed - np.median(closed[sheet])) < UNEVENNESS
    low, high = np.quantile((closed - blur(ndimage.grey_closing(light, 9), 2))[sheet][::3], (0.2, 0.8))
    if even[sheet].mean() < PAGE or high - low > ROUGHEST:
        return np.zeros_like(seen)
    usual, spread = lower_mode((closed - light)[sheet])
    ink = closed - light > usual + 3 * spread + 0.01
    return np.asarray(seen & even & ~dilate(ink & seen, 1, 1))
