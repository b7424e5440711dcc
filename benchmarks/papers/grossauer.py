"""Grossauer's claim, on pictures of two known regions. The pipeline never sees those, and finds its own segments."""

import numpy as np
from scipy import ndimage

import scanmend
from papers.scoring import versus

SIDE = 96
STAGES = scanmend.get_pipeline("grossauer").stages
PIPELINES = {"with segments": scanmend.Pipeline(*STAGES), "without": scanmend.Pipeline(*STAGES[:2], *STAGES[3:])}


def foreign_shares(pairs):
    """Join each pair of pictures along a curve under a hole, and count the pixels that are copied from the other."""
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:SIDE, :SIDE] - SIDE // 2
    shares = []
    mask = np.hypot(y, x) < 16
    for first, second in pairs:
        angle, phase = rng.uniform(0, 2 * np.pi, 2)
        across, along = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        region = across > 3 * np.sin(along / 16 + phase)
        image = np.where(region[..., None], first, second)
        sources = (pipeline.apply(image, mask).sources.values[mask] for pipeline in PIPELINES.values())
        shares.append([np.mean(region[ys, xs] != region[mask]) for ys, xs in map(np.transpose, sources)])
    return ", ".join(f"{share:.1%} {name}" for name, share in zip(PIPELINES, np.mean(shares, axis=0), strict=True))


def textures(step, count):
    """Make pairs of grains that run in different directions, and differ in brightness by `step`."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        grains = (ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE, 1)), s) for s in ((1, 0.4, 0), (0.4, 1, 0)))
        yield [0.5 + sign * step / 2 + 0.02 * grain / grain.std() for sign, grain in zip((-1, 1), grains, strict=True)]


def crops(chosen):
    """Pair the middle of each picture with that of the next."""
    middles = [case.truth[(len(case.truth) - SIDE) // 2 :, (case.truth.shape[1] - SIDE) // 2 :] for case in chosen]
    middles = [middle[:SIDE, :SIDE] for middle in middles]
    return zip(middles, middles[1:] + middles[:1], strict=True)


def claims(found):
    holes = found["holes"]
    claim = "Grossauer: segments keep foreign texture out"
    yield f"{claim}, between grains of unlike brightness", foreign_shares(textures(0.3, len(holes)))
    yield f"{claim}, between grains of like brightness", foreign_shares(textures(0, len(holes)))
    yield f"{claim}, between two pictures", foreign_shares(crops(holes))
    yield "Grossauer: segments improve the fill of holes", versus(PIPELINES, holes)
