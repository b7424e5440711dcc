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
# These are the colours of clean, stained, protected and damaged pixels.
OVERLAY = np.array([(0, 0, 0, 0), (150, 70, 240, 255), (60, 170, 255, 255), (255, 0, 80, 255)], np.uint8)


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
        passes = [fills.lifting, fills] if fills.lifting else [fills]
        damaged = []
        for each in masks.tiles(full):
            if not all(one.masks.is_counted(each) for one in passes) and not budget.allows():
                return TileImage("partial")
            if counts := [cells for one in passes if (cells := one.masks.counts(each).damaged) is not None]:
                damaged.append(sum(int(cells.sum()) for cells in counts))
            if len(damaged) > MOST_DAMAGED_TILES or sum(damaged) > MOST_DAMAGED_PIXELS:
                return TileImage("withheld")
        if not damaged:
            return TileImage()
        planned = [(one, *one.windows(full)) for one in passes]
        keys = [one.key(plan, plans) for one, wanted, plans in planned for plan in wanted]
        if (tag := digest(look, keys)) == known_tag:
            return TileImage("unchanged", tag)
        ready = [
            (one, fill)
            for one, wanted, plans in planned
            for plan in wanted
            if (fill := one.filled(plan, plans, budget))
        ]
        pixels, known = self.pyramid.tile(level, index, budget)
        pixels = pixels.astype(np.float64) if level else pixels.copy()
        changed = _paste(pixels, [each for each in ready if each[0].reads_damage], full, level)
        ground = self.display.ground(pixels, look)  # without the stains, or local contrast would show them as pale
        changed |= _paste(pixels, [each for each in ready if not each[0].reads_damage], full, level)
        changed &= known
        rgba = np.zeros((*rect.shape, 4), np.uint8)
        if changed.any():
            box = Rect.bounding(changed).slices
            ground = None if ground is None else ground[box][changed[box]][:, None]
            colours = self.display.shown(pixels[box][changed[box]][:, None], look, ground)[:, 0]
            rgba[box][changed[box]] = np.pad(colours, [(0, 0), (0, 1)], constant_values=255)
        return _encoded(rgba, changed, budget, tag)._replace(share=len(ready) / max(len(keys), 1))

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


def _paste(pixels: Pixels, ready: list[tuple[Fills, PreviewFill]], full: Rect, level: int) -> Flags:
    """Paste fills into a tile, and flag what changed. A reduced pixel moves by the mean of the changes in it."""
    changed = np.zeros(pixels.shape[:2], bool)
    for fills, fill in ready:
        ys, xs, values, original = fills.changes(fill, full)
        place = ys[:, None] >> level, xs[:, None] >> level, list(fills.settings.colours)
        changed[place[:2]] = True
        if level:
            np.add.at(pixels, place, (values.astype(np.float64) - finite(original)) / 4**level)  # type: ignore[arg-type]
        else:
            pixels[place] = values
    return changed


def _encoded(pixels: Pixels, visible: Flags, budget: Budget, tag: str) -> TileImage:
    status = "partial" if budget.exceeded else "whole"
    tag = "" if budget.exceeded else tag
    if not visible.any():
        return TileImage(status, tag)
    box = Rect.bounding(visible)
    png = imagecodecs.png_encode(np.ascontiguousarray(pixels[box.slices]), level=1, filter=imagecodecs.PNG.FILTER.SUB)
    return TileImage(status, tag, bytes(png), (box.top, box.left))
