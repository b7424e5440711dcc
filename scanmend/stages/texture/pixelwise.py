"""Growing texture one pixel at a time, from the hole's border inwards."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.jit import kernel, wide
from scanmend.stages.numerics.onion import peel
from scanmend.stages.stage import between, odd, whole
from scanmend.stages.texture.search import HUGE, PaddedImage, new_matches, new_template, read_template, search
from scanmend.stages.texture.synthesis import Synthesis, patch_centres, segments_of
from scanmend.stages.window import Window

MAX_CHOICES = 16


@dataclass(frozen=True, kw_only=True)
class LocalSynthesis(Synthesis):
    """Copy each pixel from the most similar neighbourhood in its own segment (Grossauer §2.5).

    A segment with no whole template within four times the reach samples from all segments.
    """

    patch: int = odd(7)  # side of the template
    reach: int = whole(40)  # how far from a pixel its source is sought

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        return grow(values, window, patch=self.patch, reach=self.reach)


@dataclass(frozen=True, kw_only=True)
class EfrosLeung(Synthesis):
    """Copy each pixel from a random one of the neighbourhoods that nearly match best (Efros and Leung, 1999).

    Templates have Gaussian weights. With `cartoon`, only pixels whose filled structure is within that much of the
    pixel's own are searched, as a rough segmentation (Bertalmío et al., Fig. 8).
    """

    patch: int = odd(7)
    reach: int = whole(32)  # how far from a pixel its source is sought
    tolerance: float = between(0.1, 0)  # how much worse than the best a match may be, as a share
    cartoon: float = between(0.0, 0)  # as a share of white; 0 searches everywhere

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer, "structure") if self.cartoon else (self.layer,)

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        features, max_gap = (window["structure"].mean(axis=2), self.cartoon) if self.cartoon else (None, HUGE)
        sigma, tolerance = self.patch / 4, self.tolerance
        return grow(
            values,
            window,
            patch=self.patch,
            reach=self.reach,
            sigma=sigma,
            tolerance=tolerance,
            features=features,
            max_gap=max_gap,
        )


def grow(
    values: Floats,
    window: Window,
    *,
    patch: int,
    reach: int,
    sigma: float = 0.0,
    tolerance: float = 0.0,
    features: Floats | None = None,
    max_gap: float = HUGE,
) -> tuple[Floats, Ints]:
    """Fill each pixel from a random one of the matches within a factor 1 + `tolerance` of the best."""
    radius = patch // 2
    features = np.zeros(window.hole.shape, np.float32) if features is None else features
    padded = PaddedImage.of(
        values, window.known, patch_centres(window.source, radius), segments_of(window), features, radius
    )
    order = padded.indices(peel(window.hole)[0])
    source_map = _grow(
        padded, order, window.rng().random(len(order)), reach, float(sigma), float(tolerance), float(max_gap)
    )
    return padded.values(), padded.sources(source_map)


@kernel
def _grow(
    padded: PaddedImage, order: Ints, random: Floats, reach: int, sigma: float, tolerance: float, max_gap: float
) -> Ints:
    channels, filled = len(padded.planes), padded.filled.ravel()
    planes = padded.planes.reshape(channels, -1)
    source_map = np.full(filled.size, -1, np.int32)
    template, best = new_template(padded.border, channels), new_matches(MAX_CHOICES if tolerance else 1)
    for i in range(len(order)):
        index = wide(order[i])
        size = read_template(padded, index, padded.border, sigma, template)
        found = search(padded, template, size, index, reach, max_gap, best)
        while best.distances[found - 1] > (1 + tolerance) * best.distances[0]:
            found -= 1
        source_map[index], filled[index] = best.indices[int(random[i] * found)], True
        for c in range(channels):
            planes[c, index] = planes[c, source_map[index]]
    return source_map.reshape(padded.filled.shape)
