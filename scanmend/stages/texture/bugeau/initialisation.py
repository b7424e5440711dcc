"""The first pass fills the hole and prunes each pixel's candidates (§III-C)."""

import numpy as np

from scanmend.arrays import Flags, Floats, Ints
from scanmend.stages.numerics.filters import box_mean
from scanmend.stages.numerics.jit import inline, kernel, single, unsigned, wide
from scanmend.stages.texture.histograms import MIN_SQUARED_DISTANCE
from scanmend.stages.texture.search import (
    HUGE,
    LANES,
    NO_LIMIT,
    PaddedImage,
    Template,
    distance_to,
    new_matches,
    new_template,
    read_template,
    search,
)

FAR_BETTER = 0.25  # as a ratio of SSDs; well below the half that a flat patch gains over an unrelated rough one
MARGIN = 1.25  # affects only the speed


def patch_histograms(padded: PaddedImage, *, textured: bool) -> tuple[Ints, Ints]:
    """Return each pixel's colour bin, and for each bin the root of its frequency in every patch, as 0…255.

    The bins are those in use among 8 × 8 × 8 for the first three channels. Without `textured` there are no histograms.
    """
    low, high = padded.planes.min(), padded.planes.max()
    steps = np.minimum((padded.planes[:3] - low) * (8 / max(high - low, 1e-9)), 7).astype(np.int32)
    used, colours = np.unique(sum(step << 3 * c for c, step in enumerate(steps)), return_inverse=True)
    colours = colours.reshape(padded.filled.shape).astype(np.int32)
    sqrt_histograms = np.empty((len(used) * textured, *colours.shape), np.uint8)
    for colour in range(len(sqrt_histograms)):
        sqrt_histograms[colour] = np.rint(
            255 * np.sqrt(box_mean((colours == colour).astype(np.float32), 2 * padded.border + 1))
        )
    return colours, sqrt_histograms


@kernel
def first_pass(
    padded: PaddedImage, known: Flags, colours: Ints, sqrt_histograms: Ints, order: Ints, count: int, reach: int
) -> tuple[Ints, Ints]:
    """Fill the pixels in `order`, and return the flat map of sources and each pixel's `count` best candidates.

    The distance is SSD, times the Hellinger distance between the patches' histograms unless `sqrt_histograms` is empty.
    It covers `padded.filled`, which may include a coarser level's fill. `known` does not, and grows with this pass.
    A shorter list of candidates is padded with −1.
    """
    radius = padded.border
    (height, stride) = padded.filled.shape
    channels = len(padded.planes)
    planes = padded.planes.reshape(channels, -1)
    filled = padded.filled.ravel()
    colour_at = colours.ravel()
    without_guess = PaddedImage(padded.planes, known, padded.penalty, padded.segments, padded.features, radius)
    sources = np.full(filled.size, -1, np.int32)
    candidates = np.full((len(order), count), -1, np.int32)
    template = new_template(radius, channels)
    best = new_matches(count)
    factors = np.ones((height, stride), np.float32)
    histogram = np.zeros(len(sqrt_histograms), np.float32)
    cutoffs = np.full(filled.size, NO_LIMIT, np.float32)  # the distance of each pixel's last candidate
    misfits = np.zeros(filled.size, np.float32)
    for i in range(len(order)):
        index = wide(order[i])
        size = read_template(padded, index, radius, 0.0, template)
        y, x = index // stride, index % stride
        top, bottom = max(y - reach, 0), min(y + reach + 1, height)
        left = max(x - reach, radius)
        right = min(left + (2 * reach // LANES + 1) * LANES, stride)  # the search takes whole vectors
        if len(sqrt_histograms):
            histogram.fill(0)
            for k in range(size // channels):
                histogram[colour_at[index + template.offsets[k]]] += channels / size
            _hellinger(histogram, sqrt_histograms, top, bottom, left, right, factors)
        # A neighbour's cutoff predicts this pixel's. Where it is too low, the search is repeated without it.
        limit = min(MARGIN * _neighbours_cutoff(cutoffs, index, stride), NO_LIMIT)
        found = search(padded, template, size, index, reach, HUGE, best, factors, limit)
        if found < count and limit < NO_LIMIT:
            found = search(padded, template, size, index, reach, HUGE, best, factors, NO_LIMIT)
        factors[top:bottom, left:right] = 1
        cutoffs[index] = best.distances[found - 1] if found == count else NO_LIMIT
        for k in range(found):
            candidates[i, k] = best.indices[k]
        source = _choose_source(without_guess, template, index, wide(best.indices[0]), sources, misfits, factors)
        sources[index] = source
        colour_at[index] = colour_at[source]
        filled[index] = True
        known[y, x] = True
        for c in range(channels):
            planes[c, index] = planes[c, source]
    return sources, candidates


@inline
def _neighbours_cutoff(cutoffs: Floats, index: int, stride: int) -> float:
    """Return the largest cutoff among the four neighbours that have one."""
    largest = 0.0
    for shift in (-1, 1, -stride, stride):
        if cutoffs[index + shift] < single(NO_LIMIT):
            largest = max(largest, cutoffs[index + shift])
    return largest if largest else NO_LIMIT


@kernel
def _choose_source(
    padded: PaddedImage, template: Template, index: int, nearest: int, sources: Ints, misfits: Floats, ones: Floats
) -> int:
    """Return `nearest`, the best candidate within reach, unless another source fits the filled pixels far better.

    The paper searches the whole picture for every pixel. Here a pixel tries its neighbours' shifted sources. It
    searches the whole window if it is the first among its neighbours, or if none of their sources can be shifted and
    one fitted far better. That is enough for a periodic pattern, where an exact match stays exact when it is shifted.
    `misfits` records the SSD per sample of each choice.
    """
    stride = padded.filled.shape[1]
    penalty = padded.penalty.ravel()
    segments = padded.segments.ravel()
    size = read_template(padded, index, padded.border, 0.0, template)
    source = nearest
    least = distance_to(padded, template, size, nearest)
    limit = FAR_BETTER * least
    continued = False
    neighbours_misfit = np.inf
    for dy in range(-1, 2):
        for shift in range(dy * stride - 1, dy * stride + 2):
            if sources[index + shift] < 0:
                continue
            shifted = sources[index + shift] - shift
            neighbours_misfit = min(neighbours_misfit, misfits[index + shift])
            if penalty[shifted] == 0 and segments[shifted] == segments[nearest]:
                continued = True
                distance = least if shifted == source else distance_to(padded, template, size, shifted)
                if distance < min(limit, least):
                    source = shifted
                    least = distance
    if not continued and (neighbours_misfit == np.inf or neighbours_misfit * size < limit):
        best = new_matches(1)
        if search(padded, template, size, index, max(padded.filled.shape), HUGE, best, ones, limit):
            source = wide(best.indices[0])
            least = best.distances[0]
    misfits[index] = least / size
    return source


@kernel
def _hellinger(
    histogram: Floats, sqrt_histograms: Ints, top: int, bottom: int, left: int, right: int, factors: Floats
) -> None:
    """Replace a rectangle of ones in `factors` by the distance √(1 − Σ√(ρp·ρq)) from `histogram` to each patch's."""
    flat = factors.ravel()
    planes = sqrt_histograms.reshape(len(histogram), -1)
    stride = factors.shape[1]
    for colour in range(len(histogram)):
        weight = single(np.sqrt(histogram[colour]) / 255)
        plane = planes[colour]
        for y in range(top, bottom if weight else top):
            for k in range(unsigned(y * stride + left), unsigned(y * stride + right)):
                flat[k] -= weight * single(plane[k])
    for y in range(top, bottom):
        for k in range(unsigned(y * stride + left), unsigned(y * stride + right)):
            flat[k] = np.sqrt(max(flat[k], single(MIN_SQUARED_DISTANCE)))
