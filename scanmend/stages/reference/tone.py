"""This module gives a guide or a donor the scan's colours and exposure."""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats
from scanmend.stages.numerics.diffusion import harmonic
from scanmend.stages.numerics.filters import blur, masked_blur
from scanmend.stages.reference.crop import valid_means

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
LEAST_CORRELATION = 0.8  # at which a guide is taken to show the surroundings
LARGEST_DRIFT = 0.25  # as a share of the brightest value; a larger difference is meant


def shared(values: Floats, channels: int) -> Floats:
    """Reduce values to so many channels, by making them grey or by dropping the last channels."""
    if channels > 1 or values.shape[-1] == 1:
        return values[..., :channels]
    grey = np.einsum("...c,c->...", values[..., :3], LUMA) if values.shape[-1] in (3, 4) else values.mean(axis=-1)
    return np.asarray(grey[..., None])


def tinted(values: Floats, samples: Floats) -> Floats:
    """Add the channels that values lack, as the (pixel, channel) samples of the scan have them at that brightness."""
    channels = values.shape[-1]
    if channels == samples.shape[-1]:
        return values
    samples = samples.astype(float)
    grey = shared(samples, 1)
    mean = samples.mean(axis=0)
    ridge = (0.02 * grey.mean()) ** 2 + 1e-60
    slope = (((grey - grey.mean()) * (samples - mean)).mean(axis=0) + ridge * (channels == 1)) / (grey.var() + ridge)
    result = (mean + slope * (shared(values, 1) - grey.mean())).astype(np.float32)
    if channels > 1:
        result[..., :channels] = values
    return np.asarray(result)


def coloured(values: Floats, scan: Floats) -> Floats:
    """Tint values that lie over a window of the scan, and keep the scan's own hue at each place."""
    if values.shape[2] == scan.shape[2]:
        return values
    samples = scan[::4, ::4].reshape(-1, scan.shape[2])
    return tinted(values, samples) + blur(scan - tinted(shared(scan, values.shape[2]), samples), 3)


class ToneCurves(NamedTuple):
    """There is a rising curve for each channel, which passes through some points and goes on straight beyond them."""

    inputs: Floats  # (point, channel)
    outputs: Floats

    @classmethod
    def fit(cls, values: Floats, wanted: Floats) -> Self:
        """Match the quantiles of two (pixel, channel) arrays, leaving out the pixels that show different things."""
        levels = np.linspace(0.002, 0.998, 17)
        kept = np.ones(len(values), bool)
        for _ in range(3):
            curves = cls(np.quantile(values[kept], levels, axis=0), np.quantile(wanted[kept], levels, axis=0))
            errors = abs(curves.applied(values) - wanted).max(axis=1)
            kept = errors <= max(4 * np.median(errors), 0.02 * np.ptp(curves.outputs))
        return curves

    def applied(self, values: Floats) -> Floats:
        result = np.empty(values.shape, np.float32)
        for channel, (inputs, outputs) in enumerate(zip(self.inputs.T, self.outputs.T, strict=True)):
            # The slope of a curve that spans next to nothing is that of its two levels.
            spans = [np.ptp(each) + 0.02 * abs(each).max() for each in (inputs, outputs)]
            plane = values[..., channel]
            slope = spans[1] / spans[0] if all(spans) else 1
            result[..., channel] = np.interp(plane, inputs, outputs) + slope * (plane - plane.clip(*inputs[[0, -1]]))
        return result


def matched(guide: Floats, scan: Floats, comparable: Flags, side: int, *, trusted: bool = False) -> Floats:
    """Give the guide the gain and the slow drift that make its means over squares of this side agree with the scan's.

    A guide that does not resemble the scan, such as paint on a blank ground, keeps its contrast, and only small
    differences count as drift. If it is `trusted`, all do.
    """
    ours, share = valid_means(scan, comparable, side)
    theirs, _ = valid_means(guide, comparable, side)
    if not (seen := share > min(0.7, share.max() / 2)).any():
        return guide
    ours, theirs = masked_blur(ours, seen, 1), masked_blur(theirs, seen, 1)
    gain, offset = _exposure(theirs[seen].astype(float), ours[seen].astype(float))
    drift = (ours - (gain * theirs + offset)).astype(np.float32)
    if not trusted:
        drift = drift_in(drift, max(abs(ours[seen]).max(), abs(gain * theirs + offset)[seen].max()))
    drift = harmonic(masked_blur(drift, seen, 1), ~seen)
    planes = [ndimage.zoom(plane, side, order=1, mode="nearest", grid_mode=True) for plane in np.moveaxis(drift, 2, 0)]
    return np.asarray(gain * guide + offset + np.stack(planes, axis=2)[: len(guide), : guide.shape[1]], np.float32)


def drift_in(difference: Floats, brightest: float) -> Floats:
    """Return the share of a (y, x, channel) difference that is small enough to come of uneven light."""
    size = abs(difference).max(axis=2, keepdims=True) / (LARGEST_DRIFT * brightest or 1)
    return np.asarray(difference * np.clip(2 - 2 * size, 0, 1), np.float32)


def _exposure(values: Floats, wanted: Floats) -> tuple[Floats | float, Floats | float]:
    """Fit each channel's gain and offset. Where there is little contrast to go by, the gain is that of the means."""
    mean, wanted_mean = values.mean(axis=0), wanted.mean(axis=0)
    covariance = ((values - mean) * (wanted - wanted_mean)).mean(axis=0)
    variance, wanted_variance = values.var(axis=0), wanted.var(axis=0)
    is_flat = variance.sum() <= 1e-8 * np.square(mean).sum()
    if (
        len(values) < 8
        or is_flat
        or covariance.sum() <= LEAST_CORRELATION * (variance.sum() * wanted_variance.sum()) ** 0.5
    ):
        return 1, 0
    usual = wanted_mean.sum() / mean.sum() if (values >= 0).all() and (wanted >= 0).all() else 1
    ridge = 1e-4 * np.square(values).mean()
    gain = (covariance + ridge * usual) / (variance + ridge)
    return gain, wanted_mean - gain * mean
