"""This stage segments by merging neighbouring blocks of pixels."""

from dataclasses import dataclass

import numpy as np

from scanmend.arrays import Floats, Ints
from scanmend.stages.numerics.filters import block_means
from scanmend.stages.numerics.jit import inline, kernel, single, unsigned
from scanmend.stages.numerics.onion import fill_roughly
from scanmend.stages.parameters import between, positive, whole
from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window

BLOCK = 4
BINS = 2048  # of the counting sort that orders the differences from 0 to 1


@dataclass(frozen=True, kw_only=True)
class RegionMerging(Stage):
    """Segment a layer by colour and texture strength, with graph-based region merging.

    Each block of 4×4 pixels starts as a region. Pairs of adjacent blocks are visited in order of increasing difference
    d, and their regions A and B merge if [1]_::

        d ≤ min(Int(A) + coarseness / |A|, Int(B) + coarseness / |B|)

    Here Int(A) is the largest difference merged into A so far, and ``|A|`` is its number of blocks. The difference d is
    the Euclidean distance over the blocks' mean colour and mean texture magnitude.

    It needs the layer named by `layer`, and also uses ``texture`` if an earlier stage gave it. It gives ``segments``:
    integer labels from 1. A later texture stage then prefers sources in a pixel's own segment.

    Parameters
    ----------
    layer : str
        The layer to segment. An earlier stage should have filled its hole.
    coarseness : float
        The tolerance for merging, as a fraction of white times a number of blocks. Larger values give fewer and larger
        segments.
    roughness : float
        The weight of texture magnitude relative to colour. With 0, or without a ``texture`` layer, only colour counts.
    smallest : int
        The minimum area of a segment, in pixels. A smaller region merges with its most similar neighbour.

    References
    ----------
    .. [1] Felzenszwalb and Huttenlocher, 2004.

    Examples
    --------
    A hole across the border between two regions is divided along that border:

    >>> import numpy as np
    >>> from scanmend import Pipeline, stages
    >>> y, x = np.mgrid[:48, :48]
    >>> image, mask = np.float32(np.where(x < 24, 0.2, 0.8)), (abs(y - 24) < 4) & (abs(x - 24) < 8)
    >>> pipeline = Pipeline(stages.SteeredDiffusion(layer="image"), stages.RegionMerging(layer="image"))
    >>> pipeline.apply(image * ~mask, mask).segments.values[24, 20:28].tolist()
    [1, 1, 1, 1, 2, 2, 2, 2]
    """

    layer: str = "structure"
    coarseness: float = positive(1.2)
    roughness: float = between(4.0, 0)
    smallest: int = whole(480)

    gives = ("segments",)

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer,)

    def run(self, window: Window) -> Layers:
        features = block_means(window[self.layer], BLOCK)
        features /= np.float32(np.sqrt(features.shape[2]))
        if "texture" in window:
            known = block_means(window.known.astype(np.float32)[..., None], BLOCK)
            strength = np.einsum("yxc->yx", block_means(abs(window["texture"]), BLOCK))[..., None]
            strength /= features.shape[2] * np.maximum(known, 0.5)
            fill_roughly(strength, known[..., 0] < 0.5)
            features = np.concatenate([features, np.float32(self.roughness) * strength], axis=2)
        labels = _merge(features, float(self.coarseness), self.smallest // BLOCK**2)
        height, width = window.hole.shape
        return {"segments": labels.repeat(BLOCK, axis=1)[:, :width].repeat(BLOCK, axis=0)[:height]}


@inline
def _find_root(parents: Ints, node: int) -> int:
    """Find the root of a node in a union–find forest, with path halving."""
    at = unsigned(node)
    while unsigned(parents[at]) != at:
        parents[at] = parents[unsigned(parents[at])]
        at = unsigned(parents[at])
    return at


@kernel
def _merge(features: Floats, coarseness: float, smallest: int) -> Ints:
    height, width, depth = features.shape
    blocks = height * width
    # Link 2i joins block i to its right, and link 2i + 1 to the block below. Links off the grid sort last.
    differences = np.full(2 * blocks, BINS, np.int32)
    starts = np.zeros(BINS + 2, np.int32)
    for y in range(height):
        for x in range(width):
            for down in range(2):
                link = 2 * (y * width + x) + down
                if y + down < height and x + 1 - down < width:
                    squares = single(0)
                    for c in range(depth):
                        squares += (features[y, x, c] - features[y + down, x + 1 - down, c]) ** 2
                    differences[link] = min(np.sqrt(squares) * single(BINS), single(BINS - 1))
                starts[differences[link] + 1] += 1
    for step in range(BINS + 1):
        starts[step + 1] += starts[step]
    order = np.empty(2 * blocks, np.int32)
    for link in range(2 * blocks):
        order[starts[differences[link]]] = link
        starts[differences[link]] += 1

    parents = np.empty(blocks, np.int32)
    sizes = np.ones(blocks, np.int32)
    thresholds = np.full(blocks, coarseness * BINS, np.float32)
    for block in range(blocks):
        parents[block] = block
    pending = order[: starts[BINS - 1]]
    for absorbing in range(2):  # the second pass merges the regions that are too small
        refused = 0
        for link in pending:
            a, b = _find_root(parents, link >> 1), _find_root(parents, (link >> 1) + (width if link & 1 else 1))
            if a == b:
                continue
            difference = differences[unsigned(link)]
            if min(sizes[a], sizes[b]) < smallest if absorbing else difference <= min(thresholds[a], thresholds[b]):
                a, b = (a, b) if sizes[a] >= sizes[b] else (b, a)
                parents[b] = a
                sizes[a] = sizes[a] + sizes[b]
                thresholds[a] = difference + coarseness * BINS / sizes[a]
            else:
                pending[refused] = link
                refused = refused + 1
        pending = pending[:refused]
    labels = np.zeros(blocks, np.int32)
    count = 0
    for block in range(blocks):
        root = _find_root(parents, block)
        if not labels[root]:
            count += 1
            labels[root] = count
        labels[block] = labels[root]
    return labels.reshape(height, width)
