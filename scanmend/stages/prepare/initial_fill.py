"""This module holds what is known of a window's hole before any stage runs, and makes layers of it for the stages."""

from typing import Any

import numpy as np

from scanmend.arrays import Flags, Floats, Ints, Pixels
from scanmend.rect import Rect
from scanmend.stages.numerics.filters import dilate
from scanmend.stages.prepare.coarse_fill import CoarseFill
from scanmend.stages.prepare.mosaic import BORDER, Mosaic, MosaicPixels, coordinates
from scanmend.stages.prepare.region import Region
from scanmend.stages.prepare.values import ValueScale, to_stage
from scanmend.stages.window import Window


class InitialFill:
    """This is a window whose hole holds a coarse fill or a rough guess, in the scan's own values.

    Each reference then writes what it knows into the hole, over what the one before wrote. Pixels from elsewhere go
    into a `Mosaic`, from which `window` makes what the stages see.
    """

    def __init__(
        self, region: Region, hole: Flags, rect: Rect, scale: int, dtype: np.dtype[Any], coarse: CoarseFill | None
    ) -> None:
        self.rect = rect
        self.scale = scale
        self.hole = hole
        self.known = ~region.unknown
        self.source = region.source
        self.limits = _limits(dtype)
        self.coarse = coarse
        guessed = coarse.picture if coarse else _rough_guess(region)
        self.picture: Floats = np.where(region.unknown[..., None], guessed, region.colours)
        self.guide = self.picture.copy()
        self.guide_scale: Floats = np.zeros(hole.shape, np.float32)
        self.pasted: Flags = np.zeros_like(hole)  # these are final, and the stages only see to the others
        self.registered: Flags = np.zeros_like(hole)  # taken from where the donor lies over them
        self.places: Ints = np.full((*hole.shape, 2), -1, np.int32)  # in the scan, of the pixels that were copied

    @property
    def step(self) -> int:
        """This is the ratio to the scale of the coarse fill, or 0 if there is none."""
        return self.coarse.step if self.coarse else 0

    def follow(self, values: Floats, where: Flags, side: float) -> None:
        """Make values the guide. They are enlarged from a picture whose pixels have this `side`."""
        np.copyto(self.guide, values.clip(*self.limits), where=where[..., None])
        self.guide_scale[where] = side
        if not self.coarse or side < self.step:
            np.copyto(self.picture, self.guide, where=(where & ~self.known)[..., None])

    def paste(self, values: Floats, where: Flags, box: tuple[slice, slice]) -> None:
        """Give pixels their final values. `values` and `where` cover only the `box` of the window."""
        self.picture[box][where] = self.guide[box][where] = values[where].clip(*self.limits)
        self.guide_scale[box][where] = 1
        self.pasted[box][where] = True

    def mosaic(self) -> Mosaic:
        """Begin a mosaic with this window."""
        nowhere = np.zeros_like(self.hole)
        return Mosaic(MosaicPixels(self.picture, nowhere, self.source, nowhere, coordinates(self.rect)))

    def window(
        self, mosaic: Mosaic, sources: Ints | None, seed: int, *, with_coarse: bool
    ) -> tuple[Window, ValueScale, Ints]:
        """Return the window of a mosaic, the scale of its values, and the (y, x) in the scan of each of its pixels."""
        positions = {} if sources is None else {"sources": sources}
        if self.pasted.any():
            positions["proposed_sources"] = self._lay_pasted(mosaic)
        whole = mosaic.joined()
        shape = whole.source.shape
        image, value_scale = to_stage(whole.colours, whole.unknown)
        layers = {name: _over(np.full((*shape, 2), -1, np.int32), each) for name, each in positions.items()}
        layers["image"] = image
        if self.coarse and with_coarse:
            finer = (self.guide_scale > 0) & (self.guide_scale < self.coarse.step)
            coarse = np.where(finer[..., None], self.guide, self.coarse.picture)
            layers["coarse"] = _over(image.copy(), value_scale.to_stage(coarse))
        if self.guide_scale.any():
            layers["guide"] = _over(image.copy(), value_scale.to_stage(self.guide))
            layers["guide_scale"] = _over(np.zeros(shape, np.float32), self.guide_scale)
        if whole.borrowed.any():
            layers["donor"] = whole.borrowed
        return Window(layers, _over(np.zeros(shape, bool), self.hole), whole.source, seed), value_scale, whole.places

    def _lay_pasted(self, mosaic: Mosaic) -> Ints:
        """Lay the window again with its holes pasted, and return each pasted pixel's place there."""
        usable = self.pasted | (self.source & dilate(self.pasted, BORDER, BORDER))
        places = np.where(self.pasted[..., None], self.places, coordinates(self.rect))
        top = mosaic.add(MosaicPixels(self.picture, np.zeros_like(usable), usable, usable, places))
        return np.where(self.pasted[..., None], coordinates(Rect.of(usable.shape).moved(top, 0)), -1)


def _rough_guess(region: Region) -> Pixels:
    image, value_scale = to_stage(region.colours, region.unknown)
    return value_scale.from_stage(image)


def _over(background: Pixels, values: Pixels) -> Pixels:
    """Write a window's values into the top left corner of its mosaic."""
    background[Rect.of(values.shape).slices] = values
    return background


def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0, 1
    facts = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return max(float(facts.min), -3e38), min(float(facts.max), 3e38)
