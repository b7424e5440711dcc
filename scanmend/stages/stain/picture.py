"""This module estimates the density of a stain on a photograph, from its colour and from the step at its rim.

Seen along the stain's colour, the logarithm of the light is the density plus the picture's own part. Much of that part
can be predicted from the other directions of colour, which the stain does not change; in a sepia print, all of it. The
rest is told from the stain by its slopes, which are steep where the picture is busy, while a stain's are at its rim.
"""

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import blur, dilate, masked_blur, mean_of_channels
from scanmend.stages.numerics.least_squares import Evidence, best_field, slopes
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.stain.colour import colour_of_slopes, colour_of_step, normalised

# These are standard deviations of a density's slope, for each pixel.
INSIDE = 0.012
RIM = 0.08  # within REACH of the outline
REACH = 14  # pixels
REFINING = 0.2  # at a finer scale, as a share of the steps that the coarser one found nearby
ROUGH = 0.07  # the variation of colour from pixel to pixel at which a picture is half replaced by its blur
NOISE = 0.002  # of a pixel, as a share of white
LEAST_SPREAD = 0.06  # of the clean colours from dark to light, for a prediction from them
KNOTS = 5  # of the curve that the colours follow from dark to light


def density_in_picture(light: Floats, background: Floats, hole: Flags) -> Floats:
    """Return the density in each channel, given the logarithms of the light and of its continued background."""
    light = _calmed(light)
    depth = ndimage.distance_transform_cdt(hole, "taxicab").astype(np.float32)
    busy = blur(2 * mean_of_channels(slopes(light).reshape(*hole.shape, -1) ** 2), 4)
    weights = 1 / (busy[hole] + 2e-4) / (depth[hole] + 7)
    colour, certainty = colour_of_step((background - light)[hole], weights, hole)
    trust = 0.05 + 0.95 * certainty
    prior = trust * RIM**2 / (1 + (0.8 * depth / REACH) ** 4)
    search = _Search(light, hole, ~hole, prior, trust * INSIDE**2)
    density = search.run(colour, rounds=3)
    if len(colour) > 1:
        colour = normalised(colour_of_slopes(light, density, hole, colour))
        density = search.run(colour, rounds=2)
        colour = colour_of_slopes(light, density, hole, colour)
    return np.maximum(density, 0)[..., None] * colour


def finer_density(light: Floats, coarse: Floats, hole: Flags) -> Floats:
    """Return what a `coarse` density lacks at this scale. It has already been lifted from `light`."""
    colour = normalised(coarse[hole].mean(axis=0))
    steps = blur(ndimage.morphological_gradient(mean_of_channels(coarse), 9), 1.5)
    search = _Search(_calmed(light), hole, np.ones_like(hole), (REFINING * steps) ** 2, 0.002**2)
    return search.run(colour, rounds=2, fading=5)[..., None] * colour


class _Search:
    """This finds the density along a colour. Each round adapts the variances of its slopes to those found so far."""

    def __init__(self, light: Floats, hole: Flags, clean: Flags, prior: Floats, least: float) -> None:
        self.light = light
        self.hole = hole
        self.clean = clean
        self.depth = ndimage.distance_transform_cdt(~clean).astype(np.float32)
        self.variances = np.dstack([prior + least] * 2)
        self.least = np.dstack([0.1 * prior + least] * 2)
        self.noise = np.dstack([np.exp(-2 * mean_of_channels(light)) * np.float32(NOISE**2)] * 2)
        self.density = np.zeros(hole.shape, np.float32)

    def run(self, colour: Floats, rounds: int, fading: float | None = None) -> Floats:
        """With `fading`, the density returns to 0 within about so many pixels of its evidence."""
        excess, others = _excess(self.light, self.clean, colour)
        # Surroundings of one tone, or in grey, predict nothing. Beyond the rim, all slopes are then the picture's own.
        spread = np.ptp(np.quantile(others[0][self.clean][::7], (0.03, 0.97))) if others else 0
        ignorance = float(np.clip(2 - spread / LEAST_SPREAD, 0, 1))
        natural = self._natural_variances(excess, others)
        if ignorance and not fading:
            beyond_rim = np.clip(self.depth / REACH - 1.3, 0, 1)[..., None]
            natural += 100 * ignorance * beyond_rim**2 * blur(slopes(excess) ** 2, 2)
        observed = slopes(excess)
        # A picture whose excess stays near 0 everywhere, such as a sepia print, gives the density itself.
        drift = np.quantile(masked_blur(excess[..., None], self.clean, 4)[self.clean][::7] ** 2, 0.7)
        direct = np.full_like(excess, 0 if fading else 1 / (200 * (drift + ignorance) + 1e-4))
        zero = 1 / (fading**2 * self.variances[..., 0]) if fading else None
        density = self.density
        variances = natural
        for _ in range(rounds):
            evidence = Evidence(excess[..., None], direct, 1 / variances, zero)
            density = best_field(density[..., None], self.hole, evidence, self.variances)[..., 0]
            found = slopes(density)
            self.variances = self.least + 1.5 * blur(found**2, 1.5)
            variances = (natural + blur((observed - found) ** 2, 1)) / 2
        self.density = density
        return density

    def _natural_variances(self, excess: Floats, others: list[Floats]) -> Floats:
        """Predict how steep the picture's own part of the excess is along each link."""
        squares = slopes(excess) ** 2
        if others:
            busy = blur(np.mean([slopes(each) ** 2 for each in others], axis=0), 1)
        else:  # a grey picture is taken to go on as it is around the hole
            busy = blur(squares, 2)
            fill_roughly(busy, dilate(~self.clean, 3, 3))
            busy = (busy + busy[..., ::-1] + self.noise) * (1 + self.depth[..., None] / 8)
        busy += self.noise
        at = np.flatnonzero(self.clean)[::7]
        ratios = squares.reshape(-1, 2)[at] / busy.reshape(-1, 2)[at]
        natural = busy * np.float32(np.minimum(ratios, 200 * np.median(ratios)).mean()) + 1e-6
        # Where the hue changes in one direction it is likely to change in the stain's too, whatever it does nearby.
        return natural + 3 * blur(slopes(others[-1]) ** 2, 1) if len(others) > 1 else natural


def _calmed(light: Floats) -> Floats:
    """Smooth the logarithm of the light: slightly, but more where its colours are rough, as in foliage."""
    fine = blur(light, 0.8)
    wide = np.log(blur(np.exp(light), 2.5))
    squares = mean_of_channels((fine - wide) ** 2)
    squares = squares - mean_of_channels(fine - wide) ** 2 if light.shape[2] > 1 else 0.2 * squares
    roughness = blur(squares**2, 4)
    return fine + (wide - fine) * (roughness / (roughness + np.float32(ROUGH**4)))[..., None]


def _excess(light: Floats, clean: Flags, colour: Floats) -> tuple[Floats, list[Floats]]:
    """Return the darkness along a colour beyond what the other directions predict, and the planes of those."""
    channels = len(colour)
    excess = light @ (colour / -(colour @ colour))
    spanning = np.column_stack([colour, 1 + 1e-3 * np.arange(channels), np.eye(channels)])
    others = [light @ each for each in np.linalg.qr(spanning)[0].T[1:].astype(np.float32)]
    ys, xs = np.nonzero(clean[:-8, :-8] & clean[8:, :-8] & clean[:-8, 8:])
    if others and len(ys) > 50:
        every = len(ys) // 1500 + 1
        excess -= _predicted(excess, others, ys[::every], xs[::every])
    return excess - np.median(excess[clean][::7]), others


def _predicted(values: Floats, others: list[Floats], ys: Ints, xs: Ints) -> Floats:
    """Predict a plane from others: linearly, and by a broken line in the first, which runs from dark to light.

    The robust regression is on the differences between some clean pixels and their neighbours.
    """
    knots = np.quantile(others[0][ys, xs], np.linspace(0.1, 0.9, KNOTS)).astype(np.float32)
    planes = [*others, *(abs(others[0] - knot) for knot in knots)]

    def differences(plane: Floats) -> Floats:
        return np.concatenate([plane[ys + v, xs + u] - plane[ys, xs] for v, u in ((0, 2), (2, 0), (0, 8), (8, 0))])

    wanted = differences(values)
    features = np.array([differences(plane) for plane in planes], float)
    linear = features[: len(others)]
    sizes = (linear**2).sum(axis=0)
    weights = 1 / (sizes + np.quantile(sizes, 0.75) + 1e-6)
    first = np.linalg.solve(linear * weights @ linear.T + 1e-3 * np.eye(len(others)), linear * weights @ wanted)
    squares = (wanted - first @ linear) ** 2 * weights
    damping = 1 / (1 + squares / (9 * np.median(squares) + 1e-12))
    weights *= damping
    ridge = np.r_[np.zeros(len(others)), np.full(KNOTS, 0.02 * squares @ damping)] + 1e-3
    fit = np.linalg.solve(features * weights @ features.T + np.diag(ridge), features * weights @ wanted)
    return np.asarray(sum(plane * np.float32(factor) for plane, factor in zip(planes, fit, strict=True)))
