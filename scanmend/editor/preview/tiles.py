"""This module makes the three layers that the page draws: the scan, the fills over it, and the masks over both."""

from typing import NamedTuple

import imagecodecs
import numpy as np

from scanmend.arrays import Flags, Pixels
from scanmend.editor.cache import Budget, digest
from scanmend.editor.preview.colour import Display, Look
from scanmend.editor.preview.fills import Fills, PreviewFill
from scanmend.editor.preview.pyramid import Pyramid, finite
from scanmend.editor.strokes.masks import Masks, highest
from scanmend.editor.strokes.shapes import TILE, Index, tile_rect
from scanmend.engine.cache import Cache
from scanmend.graphs.plan.damage_map import CELL
from scanmend.rect import Rect

SECONDS = 0.4  # after which a tile is sent as far as it has got
# These limit the damage under one tile of a reduced view, or merely looking at a scan would restore all of it.
MOST_DAMAGED_TILES = 64
MOST_DAMAGED_PIXELS = 2**21
OVERLAY = np.array([(0, 0, 0, 0), (60, 170, 255, 255), (255, 0, 80, 255)], np.uint8)  # clean, protected, damaged


class TileImage(NamedTuple):
    """This is the answer to the page's request for one tile of one layer."""

    status: str = "whole"  # or "partial", "unchanged", or "withheld"
    tag: str = ""  # equal for equal whole tiles
    png: bytes = b""  # empty if all is transparent
    corner: tuple[int, int] = (0, 0)  # the y and x in the tile at which the PNG belongs
    share: float = 0  # of the fills in a partial tile that are done


class Tiles:
    def __init__(self, pyramid: Pyramid, display: Display) -> None:
        self.pyramid = pyramid
        self.display = display
        self.overlays = Cache[Pixels](32, lambda codes: codes.nbytes)

    def picture(self, level: int, index: Index, look: Look) -> TileImage:
        budget = Budget(SECONDS)
        pixels, known = self.pyramid.tile(level, index, budget)
        rgb = self.display.shown(pixels, look, self.display.ground(pixels, look))
        return _encoded(np.dstack([rgb, known * np.uint8(255)]) if budget.exceeded else rgb, known, budget, "")

    def mask(self, masks: Masks, level: int, index: Index, known_tag: str) -> TileImage:
        """Draw the masks. A reduced pixel shows as marked if any pixel in it is, so that no speck vanishes."""
        rect = self.pyramid.rect(level, index)
        factor = 2**level
        budget = Budget(SECONDS)
        under = masks.tiles(rect.scaled(factor))
        if (tag := digest([masks.version(each) for each in under])) == known_tag:
            return TileImage("unchanged", tag)
        codes = np.zeros(rect.shape, np.uint8)
        for each in under:
            if (part := self._overlay(masks, each, min(factor, TILE), budget)) is not None:
                place = codes[tile_rect(each, masks.whole).reduced(factor).within(rect)]
                np.maximum(place, part, out=place)
        return _encoded(OVERLAY.view(np.uint32)[codes].view(np.uint8), codes > 0, budget, tag)

    def fill(self, fills: Fills, level: int, index: Index, look: Look, known_tag: str) -> TileImage:
        """Draw the fills, as a tile that is opaque wherever they change the picture."""
        masks = fills.masks
        rect = self.pyramid.rect(level, index)
        budget = Budget(SECONDS)
        full = rect.scaled(2**level) & masks.whole
        damaged = []
        for each in masks.tiles(full):
            if not masks.is_counted(each) and not budget.allows():
                return TileImage("partial")
            if (cells := masks.counts(each).damaged) is not None:
                damaged.append(int(cells.sum()))
            if len(damaged) > MOST_DAMAGED_TILES or sum(damaged) > MOST_DAMAGED_PIXELS:
                return TileImage("withheld")
        if not damaged:
            return TileImage()
        wanted, plans = fills.windows(full)
        if (tag := digest(look, [fills.key(plan, plans) for plan in wanted])) == known_tag:
            return TileImage("unchanged", tag)
        ready = [fill for plan in wanted if (fill := fills.filled(plan, plans, budget))]
        pixels, known = self.pyramid.tile(level, index, budget)
        ground = self.display.ground(pixels, look)
        pixels, changed = _pasted(pixels, ready, fills, full, level)
        changed &= known
        rgba = np.zeros((*rect.shape, 4), np.uint8)
        if changed.any():
            box = Rect.bounding(changed).slices
            ground = None if ground is None else ground[box][changed[box]][:, None]
            colours = self.display.shown(pixels[box][changed[box]][:, None], look, ground)[:, 0]
            rgba[box][changed[box]] = np.pad(colours, [(0, 0), (0, 1)], constant_values=255)
        return _encoded(rgba, changed, budget, tag)._replace(share=len(ready) / max(len(wanted), 1))

    def _overlay(self, masks: Masks, index: Index, factor: int, budget: Budget) -> Pixels | None:
        if not masks.is_counted(index) and not budget.allows():
            return None
        if (cells := masks.counts(index).overlay) is None:
            return None
        if factor >= CELL:
            return highest(cells, factor // CELL)
        rect = tile_rect(index, masks.whole)
        key = masks.version(index), factor
        if self.overlays.peek(key) is None and not budget.allows():
            return None
        return self.overlays.get(key, lambda: highest(masks.overlay(rect), factor))


def _pasted(pixels: Pixels, ready: list[PreviewFill], fills: Fills, full: Rect, level: int) -> tuple[Pixels, Flags]:
    """Paste fills into a tile, and flag what changed. A reduced pixel moves by the mean of the changes in it."""
    changed = np.zeros(pixels.shape[:2], bool)
    colours = list(fills.settings.colours)
    result = pixels.astype(np.float64) if level else pixels.copy()
    damage = None if fills.widening is None else fills.masks.damage
    for (ys, xs, values, _), original in ready:
        inside = (ys >= full.top) & (ys < full.bottom) & (xs >= full.left) & (xs < full.right)
        if damage and inside.any():  # protected pixels that were filled only to reach the damage
            box = Rect(int(ys.min()), int(xs.min()), int(ys.max()) + 1, int(xs.max()) + 1)
            inside &= damage(box)[ys - box.top, xs - box.left] != 0
        rows, columns = (ys[inside, None] - full.top) >> level, (xs[inside, None] - full.left) >> level
        changed[rows, columns] = True
        if level:
            change = values[inside].astype(np.float64) - finite(original[inside])
            np.add.at(result, (rows, columns, colours), change / 4**level)  # type: ignore[arg-type]
        else:
            result[rows, columns, colours] = values[inside]
    return result, changed


def _encoded(pixels: Pixels, visible: Flags, budget: Budget, tag: str) -> TileImage:
    status = "partial" if budget.exceeded else "whole"
    tag = "" if budget.exceeded else tag
    if not visible.any():
        return TileImage(status, tag)
    box = Rect.bounding(visible)
    png = imagecodecs.png_encode(np.ascontiguousarray(pixels[box.slices]), level=1, filter=imagecodecs.PNG.FILTER.SUB)
    return TileImage(status, tag, bytes(png), (box.top, box.left))
