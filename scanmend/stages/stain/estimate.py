"""This stage estimates a stain from the scan."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.rect import Rect
from scanmend.stages.numerics.diffusion import Unknowns, diffuse
from scanmend.stages.numerics.filters import blur, dilate, mean_of_channels
from scanmend.stages.parameters import odd
from scanmend.stages.stage import Stage
from scanmend.stages.stain.density import log_light
from scanmend.stages.stain.layout import illustration, illustration_within, mostly_clear, stroke_width
from scanmend.stages.stain.paper import density_on_paper
from scanmend.stages.stain.picture import density_in_picture, finer_density
from scanmend.stages.window import Layers, Window

SEAM = 48  # pixels, over which a difference from the estimate of an earlier window fades
MARGIN = 48  # pixels of the clean picture around the hole, from which its colours are learnt


@dataclass(frozen=True, kw_only=True)
class StainEstimate(Stage):
    """Estimate a stain, as the share of the light that it lets through in each channel.

    The stain's density, which is minus the logarithm of that share, is 0 outside the mask and mostly smooth inside it,
    but may have a sharp rim. It is fitted to the evidence by iteratively reweighted least squares, so that less is done
    where the evidence is weak.

    On a page, the evidence is the ratio of the paper between the letters to the continued background. On any other
    picture, the stain's colour is estimated from the step at its rim. The evidence is then how much more of that colour
    a pixel has than the clean surroundings lead one to expect.

    It needs ``background`` with its hole filled, and ``paper``, both from `Background`. It reads the values under the
    mask, and gives ``stain``. In a thick hole it also runs at the finer scales, where it sharpens the coarser estimate.

    Parameters
    ----------
    stroke : int
        On a page, a faint mark that is thinner than this many pixels is kept as writing, and a wider one is lifted. The
        strokes around the stain raise it to their own width. Raise it for faint writing that lies wholly in the stain.

    Examples
    --------
    A stain lets 60% of the light through, and the lines beneath it do not count:

    >>> import numpy as np, scanmend
    >>> page = np.full((96, 96), 200.0)
    >>> page[::8] = 30
    >>> page[32:64, 32:64] *= 0.6
    >>> mask = np.pad(np.ones((44, 44)), 26)
    >>> stain = scanmend.get_pipeline("stain").apply(page, mask).stain
    >>> round(float(stain[48, 48]), 2), float(stain[8, 8])
    (0.6, 1.0)
    """

    stroke: int = odd(5)

    needs = ("background", "paper")
    gives = ("stain",)
    reads_damage = True
    refines_coarse_fill = True

    def peak_bytes(self, pixels: int, hole_pixels: int, channels: int) -> int:
        return pixels * (160 + 90 * channels) + hole_pixels * (500 + 60 * channels)

    def run(self, window: Window) -> Layers:
        ys, xs = (np.flatnonzero(window.hole.any(axis=axis)) for axis in (1, 0))
        at = (Rect(ys[0], xs[0], ys[-1] + 1, xs[-1] + 1).grown(MARGIN) & Rect.of(window.hole.shape)).slices
        pictures = ("damaged", "image", "background", "coarse")
        logs = {name: log_light(window[name][at]) for name in pictures if name in window}
        stain = np.ones_like(window["image"])
        stain[at] = np.exp(-self._density(logs, window.hole[at].copy(), window["paper"][at].copy()))
        return {"stain": stain}

    def _density(self, logs: dict[str, Floats], hole: Flags, paper: Flags) -> Floats:
        """Return the density, given the logarithms of the window's pictures."""
        known = logs["image"] - logs["damaged"]  # in the hole, a coarser scale's estimate
        if "coarse" not in logs:
            known *= ~hole[..., None]
        if not paper.any():
            return _in_picture(logs, logs["background"], known, hole)
        return self._on_page(logs, known, hole, paper)

    def _on_page(self, logs: dict[str, Floats], known: Floats, hole: Flags, paper: Flags) -> Floats:
        """Go by the paper, except in those parts of the hole that lie on an illustration."""
        is_refining = "coarse" in logs
        own_darkness = logs["background"] - logs["image"]
        darkness = logs["background"] - logs["damaged"]
        least = self.stroke + 6 * is_refining  # a thick stain is likely to be on a fine scan, whose strokes are wide
        stroke = max(least, stroke_width(own_darkness, ~hole | is_refining))
        around = illustration(own_darkness, ~hole | is_refining, stroke)
        on_paper = mostly_clear(hole, around)
        if not on_paper.any():
            return _in_picture(logs, logs["image"], known, hole)
        within = np.zeros_like(hole) if is_refining else illustration_within(darkness, on_paper, stroke)
        by_paper = density_on_paper(
            darkness, known, hole, paper, around | within, stroke=stroke, is_refining=is_refining
        )
        plain = mostly_clear(on_paper, within)
        if plain[hole].all():
            return by_paper
        # Both ways err by bleaching a picture, so where both apply, the smaller estimate is taken.
        by_colour = _in_picture(logs, logs["image"], known, hole)
        is_less = mean_of_channels(blur(by_paper - by_colour, 2)) < 0
        return np.where((plain | (on_paper & is_less))[..., None], by_paper, by_colour)


def _in_picture(logs: dict[str, Floats], background: Floats, known: Floats, hole: Flags) -> Floats:
    """Estimate the density beyond the hole too, and then blend the estimate into the density that is known there."""
    found: Floats
    if "coarse" in logs:
        coarse = logs["coarse"] - logs["damaged"]
        found = coarse + finer_density(logs["coarse"], coarse, dilate(hole, 8, 8))
    elif (stained := hole | known.any(axis=2)).all():
        found = np.zeros_like(known)
    else:
        found = density_in_picture(logs["damaged"], background, stained)
    misfit = (known - found) * ~hole[..., None]
    if misfit.any():
        unknowns = Unknowns.of(hole & dilate(~hole, 3 * SEAM, 3 * SEAM))
        diffuse(misfit, unknowns, unknowns.isotropic(), anchor=SEAM**-2, tolerance=0.03)
    return found + misfit
