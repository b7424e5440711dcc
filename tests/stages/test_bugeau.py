"""These tests check Bugeau's kernels against plain references, and the patterns that the stage must recover."""

import numba
import numpy as np
import pytest
from pictures import damage, disc, error, periodic, scene

import scanmend
from scanmend import InputError, Pipeline, stages
from scanmend.stages.texture.bugeau.energy import PROPAGATED, iterate
from scanmend.stages.texture.bugeau.initialisation import first_pass, patch_histograms
from scanmend.stages.texture.bugeau.selection import select
from scanmend.stages.texture.bugeau.targets import update_coherence
from scanmend.stages.texture.search import PaddedImage
from scanmend.stages.texture.synthesis import patch_centres


@pytest.mark.parametrize(
    ("period", "channels", "hole"),
    [
        ((16, 16), 1, np.s_[45:76, 50:94]),
        ((16, 16), 3, np.s_[46:77, 50:94]),
        ((7, 13), 3, np.s_[40:70, 40:70]),  # no period on the coarser levels
        ((37, 41), 1, np.s_[50:75, 60:85]),  # longer than the reach
        ((19, 10), 1, np.s_[:30, -30:]),
        ((31, 33), 3, np.s_[60:64, :]),
    ],
)
def test_a_periodic_pattern_is_recovered_exactly(period, channels, hole):
    pattern = periodic(128, 144, period, channels, seed=sum(period))
    mask = np.zeros((128, 144), bool)
    mask[hole] = True
    assert np.array_equal(scanmend.restore(pattern * ~mask[..., None], mask, "bugeau"), pattern)


@pytest.mark.parametrize("options", [{"scales": 1}, {"iterations": 0}, {"weights": (1, 0, 0)}, {"reach": 4}])
def test_every_variant_recovers_a_long_period(options):
    pattern = periodic(112, 112, (35, 33), 1)
    mask = disc(112, 112, 12)
    pipeline = Pipeline(stages.Bugeau(layer="image", **options))
    assert np.array_equal(scanmend.restore(pattern * ~mask[..., None], mask, pipeline), pattern)


def test_a_noisy_pattern_is_recovered_to_within_its_noise():
    pattern = periodic(112, 112, (35, 33), 1).astype(float)
    mask = disc(112, 112, 14)
    noisy = pattern + np.random.default_rng(1).normal(0, 5, pattern.shape)
    assert error(scanmend.restore(noisy, mask, "bugeau"), pattern, mask) < 7


def test_the_first_pass_keeps_the_nearest_candidates():
    values, hole = scene(24, 28, 1, np.float32), np.zeros((24, 28), bool)
    hole[12, 10:16] = True
    centres = patch_centres(~hole, 2)
    zeros = np.zeros(hole.shape)
    padded = PaddedImage.of(values, ~hole, centres, zeros, zeros, 2)
    order = padded.indices(np.flatnonzero(hole))
    histograms = patch_histograms(padded, textured=False)
    _, candidates = first_pass(padded, padded.filled.copy(), *histograms, order, 10, 30)
    patches = np.lib.stride_tricks.sliding_window_view(padded.values()[..., 0], (5, 5))
    for x, found in zip(range(10, 16), candidates, strict=True):
        squares = (patches[centres[2:-2, 2:-2]] - patches[10, x - 2]) ** 2
        distances = squares[:, ~hole[10:15, x - 2 : x + 3] | (np.arange(5) < 2)].sum(axis=1)
        assert list(found) == list(padded.indices(np.flatnonzero(centres)[distances.argsort()[:10]]))


@pytest.mark.parametrize("fixed", [(0, 0, 0), (1, 2, 0.5)])
def test_an_iteration_takes_the_cheapest_candidate_and_keeps_the_best(fixed):
    rng = np.random.default_rng(0)
    targets = rng.random((4, 20, 40, 3), np.float32)
    targets[3] = np.arange(20)[:, None, None] > 8  # the patch's first row is outside the window
    ys, xs = np.divmod(rng.choice(256, 30, replace=False), 16) + np.array([[2], [2]])
    patches = np.stack([targets[0, y - 2 : y + 3, x - 2 : x + 3] for y, x in zip(ys, xs, strict=True)])
    distances = ((patches[:, None] - targets[:3, 8:13, 8:13])[:, :, 1:] ** 2).sum(axis=(2, 3, 4))
    least = distances.min(axis=0)
    costs = distances @ (np.array(fixed) if any(fixed) else np.exp(-least / least.mean()))
    given = np.int32(ys * 40 + xs)
    sources = np.full(800, -1, np.int32)
    candidates = given[None].copy()
    energy = iterate(targets, np.array([410], np.int32), candidates, sources, 2, np.array(fixed, np.float32), 6)
    assert sources[410] == given[costs.argmin()] and energy == pytest.approx(costs.min(), rel=1e-4)
    kept = given[PROPAGATED:][costs[PROPAGATED:].argsort()[:6]]
    assert set(candidates[0, PROPAGATED : PROPAGATED + 7]) == {*kept, -1}


def test_selection_agrees_with_sorting_whatever_the_guess():
    values = np.random.default_rng(0).integers(0, 12, 40).astype(np.float32)
    compiled = numba.njit(select.py_func)
    for guess in (-1.0, 5.0, 5.5, 99.0):
        assert [compiled(values, 33, rank, guess) for rank in range(33)] == sorted(values[:33])


def test_the_coherence_image_is_the_median_of_the_neighbours_predictions():
    image = np.random.default_rng(0).random((20, 20, 1), np.float32)
    sources = np.full(400, -1, np.int32)
    sources[[209, 210, 211]] = (45, 90, 135)
    result = image.copy()
    update_coherence(image, sources, np.array([210], np.int32), np.ones(400, bool), 1, result)
    assert result.ravel()[210] == np.median(image.ravel()[[46, 90, 134]])


def test_the_caller_gets_a_falling_energy():
    energy = scanmend.get_pipeline("bugeau").apply(scene(), damage()).energy
    assert energy.sizes == {"iteration": 20} and 0 < energy[-1] < energy[0]


@pytest.mark.parametrize("weights", [(1, 1), (0, 0, 0), (1, -1, 1), "abc"])
def test_bugeau_checks_its_weights(weights):
    with pytest.raises(InputError, match="weights"):
        stages.Bugeau(weights=weights)
