"""The three layers that the page draws: the scan, the fills over it, and the masks over both."""

from typing import NamedTuple

import imagecodecs
import numpy as np

from scanmend.arrays import Flags, Pixels
from scanmend.editor.cache import Budget, digest
from scanmend.editor.preview.colour import Display, Look
from scanmend.editor.preview.fills import Filled, Fills
from scanmend.editor.preview.pyramid import Pyramid, finite
from scanmend.editor.strokes.masks import Masks
from scanmend.editor.strokes.shapes import TILE, Index, tile_rect
from scanmend.engine.cache import Cache
from scanmend.graphs.plan.damage_map import CELL
from scanmend.graphs.plan.windows import bounds
from scanmend.rect import Rect

SECONDS = 0.4  # after which a tile is sent as far as it has got
# Under one tile of a reduced view. With more, merely looking at a scan would restore all of it.
MOST_DAMAGED_TILES, MOST_DAMAGED_PIXELS = 64, 2**21
OVERLAY = np.array([(0, 0, 0, 0), (60, 170, 255, 255), (255, 0, 80, 255)], np.uint8)  # clean, protected, damaged


class Tile(NamedTuple):
    status: str = "whole"  # or "partial", "unchanged", or "withheld"
    tag: str = ""  # equal for equal whole tiles
    png: bytes = b""  # empty if all is transparent
    corner: tuple[int, int] = (0, 0)  # the y and x in the tile at which the PNG belongs


class Tiles:
    def __init__(self, pyramid: Pyramid, display: Display) -> None:
        self.pyramid, self.display = pyramid, display
        self.overlays = Cache[Pixels](32, lambda codes: codes.nbytes)

    def picture(self, level: int, index: Index, look: Look) -> Tile:
        pixels, known = self.pyramid.tile(level, index, budget := Budget(SECONDS))
        rgb = self.display.shown(pixels, look)
        return _encoded(np.dstack([rgb, known * np.uint8(255)]) if budget.exceeded else rgb, known, budget, "")

    def mask(self, masks: Masks, level: int, index: Index, known_tag: str) -> Tile:
        """A reduced pixel shows as marked if any pixel in it is, so that no speck vanishes."""
        rect, factor, budget = self.pyramid.rect(level, index), 2**level, Budget(SECONDS)
        under = masks.tiles(rect.scaled(factor))
        if (tag := digest([masks.version(each) for each in under])) == known_tag:
            return Tile("unchanged", tag)
        codes = np.zeros(rect.shape, np.uint8)
        for each in under:
            if (part := self._overlay(masks, each, min(factor, TILE), budget)) is not None:
                place = codes[tile_rect(each, masks.whole).reduced(factor).within(rect)]
                np.maximum(place, part, out=place)
        return _encoded(OVERLAY.view(np.uint32)[codes].view(np.uint8), codes > 0, budget, tag)

    def fill(self, fills: Fills, level: int, index: Index, look: Look, known_tag: str) -> Tile:
        """Opaque wherever a fill changes the picture's tile."""
        masks, rect, budget = fills.masks, self.pyramid.rect(level, index), Budget(SECONDS)
        full, damaged = rect.scaled(2**level) & masks.whole, []
        for each in masks.tiles(full):
            if not masks.is_counted(each) and not budget.allows():
                return Tile("partial")
            if (cells := masks.counts(each).damaged) is not None:
                damaged.append(int(cells.sum()))
            if len(damaged) > MOST_DAMAGED_TILES or sum(damaged) > MOST_DAMAGED_PIXELS:
                return Tile("withheld")
        if not damaged:
            return Tile()
        wanted, plans = fills.planner.windows(full)
        if (tag := digest(look, [fills.key(plan, plans) for plan in wanted])) == known_tag:
            return Tile("unchanged", tag)
        parts = [part for plan in wanted if (part := fills.filled(plan, plans, budget))]
        pixels, known = self.pyramid.tile(level, index, budget)
        pixels, changed = _pasted(pixels, parts, fills, full, level)
        changed &= known
        rgba = np.zeros((*rect.shape, 4), np.uint8)
        if changed.any():
            box = bounds(changed).slices
            colours = self.display.shown(pixels[box][changed[box]][:, None], look)[:, 0]
            rgba[box][changed[box]] = np.pad(colours, [(0, 0), (0, 1)], constant_values=255)
        return _encoded(rgba, changed, budget, tag)

    def _overlay(self, masks: Masks, index: Index, factor: int, budget: Budget) -> Pixels | None:
        if not masks.is_counted(index) and not budget.allows():
            return None
        damaged, protected = masks.counts(index)
        if damaged is None and protected is None:
            return None
        if factor >= CELL:
            codes = np.maximum(0 if damaged is None else 2 * (damaged > 0), 0 if protected is None else protected > 0)
            return _reduced(codes.astype(np.uint8), factor // CELL)
        rect, key = tile_rect(index, masks.whole), (masks.version(index), factor)
        if self.overlays.peek(key) is None and not budget.allows():
            return None
        return self.overlays.get(
            key, lambda: _reduced(np.where(masks.damage(rect), np.uint8(2), masks.protected(rect)), factor)
        )


def _pasted(pixels: Pixels, parts: list[Filled], fills: Fills, full: Rect, level: int) -> tuple[Pixels, Flags]:
    """A reduced pixel is a mean, so it moves by the mean of what the fills change in it."""
    changed, colours = np.zeros(pixels.shape[:2], bool), list(fills.settings.colours)
    result = pixels.astype(np.float64) if level else pixels.copy()
    damage = None if fills.widening is None else fills.masks.damage
    for (ys, xs, values, _), original in parts:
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


def _reduced(codes: Pixels, factor: int) -> Pixels:
    for _ in range(2 if factor > 1 else 0):
        codes = np.pad(codes, [(0, -len(codes) % factor), (0, 0)])
        codes = np.ascontiguousarray(codes.reshape(-1, factor, codes.shape[1]).max(axis=1).T)
    return codes


def _encoded(pixels: Pixels, visible: Flags, budget: Budget, tag: str) -> Tile:
    status, tag = ("partial", "") if budget.exceeded else ("whole", tag)
    if not visible.any():
        return Tile(status, tag)
    box = bounds(visible)
    png = imagecodecs.png_encode(np.ascontiguousarray(pixels[box.slices]), level=1, filter=imagecodecs.PNG.FILTER.SUB)
    return Tile(status, tag, bytes(png), (box.top, box.left))
