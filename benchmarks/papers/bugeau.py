"""Bugeau, Bertalmío, Caselles and Sapiro's claims."""

import measures
import numpy as np
from scipy import ndimage

import scanmend
from papers.scoring import alone, versus
from scanmend import stages


def periodic_patterns(count):
    """Test random patterns with periods of 4 to 40 pixels, and holes of 16 to 48 pixels a side anywhere in them."""
    rng = np.random.default_rng(0)
    side = 144
    exact = 0
    for _ in range(count):
        tile = rng.integers(0, 256, (*rng.integers(4, 41, 2), rng.choice([1, 3])), np.uint8)
        pattern = tile[np.arange(side) % tile.shape[0]][:, np.arange(side) % tile.shape[1]]
        mask = np.zeros((side, side), bool)
        height, width = rng.integers(16, 49, 2)
        top, left = rng.integers(0, (side - height, side - width), endpoint=True)
        mask[top : top + height, left : left + width] = True
        exact += np.array_equal(scanmend.restore(pattern * ~mask[..., None], mask, "bugeau"), pattern)
    return f"{exact} of {count} patterns"


def energy(chosen):
    curves = np.array([scanmend.get_pipeline("bugeau").apply(case.truth, case.mask).energy.values for case in chosen])
    falls = np.count_nonzero(curves[:, -1] < curves[:, 0])
    return f"falls in {falls} of {len(chosen)} cases, to {np.mean(curves[:, -1] / curves[:, 0]):.0%} on average"


def grass():
    """Test five rough textures, each beside a flat area of the same mean that all of the hole can reach."""
    noises = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(5, 128, 128)), (0, 1.5, 0.6))
    images = np.where(np.arange(128) < 88, 128 + 40 * noises / noises.std(), 128).clip(0, 255).astype(np.uint8)
    mask = np.pad(np.ones((40, 40), bool), [(44, 44), (34, 54)])
    figures = []
    for kind in ("texture", "ssd"):
        pipeline = alone(stages.Bugeau(distance=kind, scales=1, weights=(1, 0, 0), reach=64))
        details = [measures.detail(image, scanmend.restore(image, mask, pipeline), mask) for image in images[..., None]]
        figures.append(f"detail {np.mean(details):.2f} by {kind}")
    return ", ".join(figures)


def claims(found):
    holes = found["holes"]
    yield "Bugeau: a periodic pattern is recovered exactly", periodic_patterns(2 * len(holes))
    yield "Bugeau: the energy falls after the first iteration", energy(holes)
    yield "Bugeau: SSD flattens grass, the texture distance does not", grass()
    terms = {"three": None, "texture": (1, 0, 0), "diffusion": (0, 1, 0), "coherence": (0, 0, 1)}
    pipelines = {name: alone(stages.Bugeau(weights=weights)) for name, weights in terms.items()}
    yield "Bugeau: three terms beat each one", versus(pipelines, holes)
