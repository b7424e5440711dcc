"""This module tells what is on a page besides its paper: how wide its strokes are, its illustrations, and its edge.

Darkness here is the density of a pixel beneath the clean paper, whether a stain or ink is its cause.
"""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import blur, dilate, mean_of_channels
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.stain.background import DARKEST_STAIN, UNEVENNESS, WIDEST_STROKE

PLAIN_INK = 0.3  # a thin mark that is so much darker than its surroundings is ink, however rough they are
ILLUSTRATED = 0.25  # the share of a stain that may lie on an illustration
INNER_EDGE = 0.12  # across five pixels
LONG_EDGE = 70  # pixels of such an edge that hang together; a mottled stain has shorter ones


def stroke_width(darkness: Floats, clean: Flags) -> int:
    """Return the side of a square that fits into none of the usual strokes of the clean picture."""
    grey = mean_of_channels(darkness)
    broad = ndimage.grey_opening(grey, WIDEST_STROKE) > UNEVENNESS
    marks = clean & (grey > 0.2) & ~dilate(broad, WIDEST_STROKE, WIDEST_STROKE)
    ink = holding(marks, grey > PLAIN_INK) & ~holding(marks, _border(marks))
    if ink.sum() < 50:
        return 1
    return 2 * int(np.quantile(ndimage.distance_transform_cdt(ink, "chessboard")[ink], 0.95)) + 1


def illustration(darkness: Floats, clean: Flags, stroke: int) -> Flags:
    """Flag what is broad and darker than paper in the clean picture, and the other pixels that lie nearest to it."""
    darkest = np.maximum.reduce(list(np.moveaxis(darkness, 2, 0)))
    on_sheet = mean_of_channels(darkness) < 0.9 * DARKEST_STAIN
    flags = (ndimage.grey_opening(darkest * clean * on_sheet, min(stroke + 4, 15)) > 0.12).astype(np.float32)
    fill_roughly(flags[..., None], ~clean)
    return np.asarray(flags > 0.3)


def illustration_within(darkness: Floats, hole: Flags, stroke: int) -> Flags:
    """Flag a picture that lies wholly in the stain. It shows as sharp edges between broad areas, away from the rim."""
    broad = blur(ndimage.grey_opening(blur(mean_of_channels(darkness), 0.7), stroke + 6), 0.7)
    black = (broad > 1.3 * DARKEST_STAIN) | holding(broad > 0.8 * DARKEST_STAIN, _border(hole))
    near, far = (ndimage.morphological_gradient(broad, side) for side in (5, 15))
    edges = hole & (near > INNER_EDGE) & (near > 0.65 * far)
    edges &= ~dilate(broad < 0.7 * UNEVENNESS, 9, 9) & ~dilate(black, 6, 6)
    labels, _ = ndimage.label(edges, np.ones((3, 3)))
    edges &= np.bincount(labels.ravel())[labels] >= LONG_EDGE
    return np.asarray(ndimage.binary_fill_holes(dilate(edges, 12, 12))) if edges.any() else edges


def mostly_clear(hole: Flags, illustrated: Flags) -> Flags:
    """Flag those connected parts of the hole that are mostly clear of an illustration."""
    labels, count = ndimage.label(hole)
    covered, areas = (np.bincount(labels[each], minlength=count + 1) for each in (hole & illustrated, hole))
    return np.asarray(hole & (covered <= ILLUSTRATED * areas)[labels])


def beyond_the_sheet(darkness: Floats) -> Flags:
    """Flag the wide, dark areas that reach the window's border, such as the scanner's lid."""
    dark = ndimage.grey_opening(blur(darkness, 1.5), 15) > 0.9 * DARKEST_STAIN
    return holding(dark, _border(dark))


def _border(like: Flags) -> Flags:
    border = np.ones_like(like)
    border[1:-1, 1:-1] = False
    return border


def holding(areas: Flags, seeds: Flags) -> Flags:
    """Keep those connected areas that hold a seed."""
    labels, count = ndimage.label(areas)
    return np.asarray(np.bincount(labels[seeds & areas], minlength=count + 1).astype(bool)[labels])
