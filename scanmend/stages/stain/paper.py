"""This module estimates the density of a stain on a page, from the paper between the letters."""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import blur, dilate, masked_blur, mean_of_channels
from scanmend.stages.numerics.least_squares import Evidence, best_field, slopes
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.stain.background import DARKEST_STAIN, UNEVENNESS, WIDEST_STROKE
from scanmend.stages.stain.colour import normalised
from scanmend.stages.stain.density import lower_mode
from scanmend.stages.stain.layout import PLAIN_INK, beyond_the_sheet, holding

INSIDE = 0.006  # the standard deviation of a stain's slope, for each pixel, away from its rim
THICK_INK = 0.7  # a thick mark that is so much darker is ink if it also has an edge that is SHARP
SHARP = 0.35  # across three pixels
TIDE_LINE = 0.5  # as a share of the step at a stain's rim, how much darker a line along the rim may be


def density_on_paper(
    darkness: Floats, known: Floats, hole: Flags, paper: Flags, illustrated: Flags, *, stroke: int, is_refining: bool
) -> Floats:
    """Return the density in each channel.

    `known` holds the density outside the hole, and if this `is_refining`, that of the coarser scale inside it.
    """
    grey = mean_of_channels(darkness)
    left = grey - mean_of_channels(known)
    noise = float(left[paper].std()) + 0.002
    smooth = blur(grey, 0.45)
    guess = _without_strokes(smooth, stroke)
    ink = _ink(smooth, guess, paper, stroke)
    ink |= dilate(ink, 1, 1) & (grey - guess > 2.5 * noise)
    weights = ~(ink | dilate(_of_another_colour(darkness, hole & ~ink), 1, 1)) / np.float32(noise**2)
    if not is_refining:
        weights[illustrated] = 0
        fill_roughly(guess[..., None], illustrated & hole)
    else:  # what the coarser scale kept, and is wider than any stroke, is part of the picture
        kept = dilate(ndimage.grey_opening(left, WIDEST_STROKE) > UNEVENNESS, 2, 2)
        darkness = np.where(kept[..., None], known, darkness)
        guess = np.where(kept, grey - left, guess)
    on_sheet = ~beyond_the_sheet(grey)
    weights[~on_sheet] = noise**-2
    evidence = Evidence(darkness * on_sheet[..., None], weights, np.zeros((*hole.shape, 2), np.float32))
    guess = blur(guess * on_sheet, 0.7)
    density = np.where(hole[..., None], guess[..., None], known)
    for _ in range(2):
        variances = 2 * blur(slopes(guess) ** 2, 0.8) + np.float32(INSIDE**2)
        density = best_field(density, hole, evidence, variances)
        guess = mean_of_channels(density)
    return density


def _without_strokes(darkness: Floats, stroke: int) -> Floats:
    """Take the strokes out by an opening. It is wider among dark letters, whose narrow gaps are grey."""
    narrow, wide = (ndimage.grey_opening(darkness, side) for side in (stroke, stroke + 4))
    return np.asarray(np.where(dilate(darkness - narrow > 1.5 * PLAIN_INK, 2, 2), wide, narrow))


def _ink(darkness: Floats, opened: Floats, paper: Flags, stroke: int) -> Flags:
    """Flag the marks that are thin and stand out from the grain, and those that are dark and sharp."""
    depth = darkness - opened
    usual, spread = lower_mode(depth[paper])
    clean_grain = (usual + 3 * spread) * np.exp(opened.clip(0, DARKEST_STAIN))  # noise counts for more in less light
    own_grain = (
        2.5 * masked_blur(np.sqrt(depth)[..., None], ~dilate(depth > PLAIN_INK, 1, 1), 1.6 * stroke)[..., 0] ** 2
    )
    tide_line = TIDE_LINE * ndimage.morphological_gradient(opened, 9)
    thin = depth > np.minimum(np.maximum(clean_grain, own_grain) + 0.01 + tide_line, PLAIN_INK)
    dark = (darkness - ndimage.grey_opening(darkness, WIDEST_STROKE) > THICK_INK) | (darkness > DARKEST_STAIN)
    sharp = ndimage.morphological_gradient(darkness, 3) > SHARP
    return np.asarray(thin | holding(dark, dilate(sharp, 1, 1)))


def _of_another_colour(darkness: Floats, bare: Flags) -> Flags:
    """Flag the pixels whose darkness has another colour than most `bare` ones have, such as a pale stamp."""
    if not bare.any():
        return bare
    sample = darkness[bare][::7]
    colour = normalised(np.median(sample[mean_of_channels(sample) >= np.median(mean_of_channels(sample))], axis=0))
    smooth = masked_blur(darkness, bare, 1)
    squares = mean_of_channels(smooth * smooth) * len(colour)
    along = smooth @ (colour / np.linalg.norm(colour))
    return np.asarray(squares - along**2 > (0.05 + 0.35 * along) ** 2)
