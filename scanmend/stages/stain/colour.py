"""This module estimates a stain's colour, which is the ratio of its densities in the channels."""

import numpy as np

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.filters import blur, mean_of_channels
from scanmend.stages.numerics.least_squares import slopes

BROWN = np.array([0.15, 0.3, 0.55], np.float32)  # the usual colour of water marks, tape and foxing
VARIETY = 0.12  # the standard deviation of other stains' colours about it
BLOCK = 32  # pixels, beyond which the errors of the continued background are taken to be independent
CERTAIN = 15  # twice the log-likelihood ratio at which there is no doubt that there is a stain
STEADINESS = 600  # the weight of the colour so far against that of the slopes


def usual_colour(channels: int) -> Floats:
    return BROWN if channels == 3 else np.full(channels, BROWN.mean(), np.float32)


def normalised(colour: Floats) -> Floats:
    """Scale a colour to the length of the usual one. A stain brightens no channel."""
    colour = np.maximum(colour, 0) + 1e-6
    return np.asarray(colour * np.linalg.norm(usual_colour(len(colour))) / np.linalg.norm(colour), np.float32)


def colour_of_step(darkness: Floats, weights: Floats, hole: Flags) -> tuple[Floats, float]:
    """Estimate the colour from the mean darkness of the hole's pixels beneath the continued background.

    That mean is taken as an unknown amount of a colour near the usual one, plus an error whose covariance shows in the
    differences between blocks. The second result says from 0 to 1 how clearly the amount is more than none.
    """
    usual = usual_colour(darkness.shape[1])
    identity = np.eye(len(usual))
    weights = weights / weights.sum()
    mean = weights @ darkness
    ys, xs = np.nonzero(hole)
    blocks = ys // BLOCK * hole.shape[1] + xs // BLOCK
    errors = np.stack([np.bincount(blocks, weights * each) for each in (darkness - mean).T])
    amounts = np.geomspace(0.01, 3, 40)[:, None, None]
    covariances = errors @ errors.T + (amounts * VARIETY) ** 2 * identity
    misses = mean[:, None] - amounts * usual[:, None]
    pulls = np.linalg.solve(covariances, misses)
    costs = (misses * pulls).sum(axis=(1, 2)) + np.linalg.slogdet(covariances)[1]
    best = costs.argmin()
    colour = usual + amounts[best, 0, 0] * VARIETY**2 * pulls[best, :, 0]
    return normalised(colour), min(float(costs[0] - costs[best]) / CERTAIN, 1)


def colour_of_slopes(light: Floats, density: Floats, hole: Flags, colour: Floats) -> Floats:
    """Correct the colour by a regression of the picture's slopes on those of the density, where the picture is calm."""
    own = slopes(blur(density, 1))
    left = slopes(blur(light + density[..., None] * colour, 1))
    weights = own * hole[..., None] / (blur(mean_of_channels(left * left), 2) + np.float32(1e-5))
    change = weights.ravel() @ left.reshape(-1, len(colour)) / ((weights * own).sum() + STEADINESS)
    return np.asarray(np.maximum(colour - change, 0), np.float32)
